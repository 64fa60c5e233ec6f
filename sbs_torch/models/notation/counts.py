"""The prior over written music, counted from tunes."""

from collections.abc import Sequence

import numpy as np
import torch

from sbs_torch._bars import SLOTS, TICKS, nearest_slot, slot_ticks
from sbs_torch._values import Meter
from sbs_torch.models.notation.prior import (
    ANY_BEAT,
    LONGEST_STEP,
    MAJOR,
    METERS,
    MINOR,
    MODES,
    PENTATONIC,
    ROLES,
    SCALE,
    STYLES,
    WIDEST_INTERVAL,
    MusicPrior,
    Tune,
    folded,
    key_degrees,
    roles,
)

PHRASE_GAP = 2 * SLOTS
"""A step of at least this many slots ends a phrase."""

_SLOT_WEIGHTS = np.array(
    [
        [1, 0.004, 0.004, 0.15, 0.05, 0.004, 0.7, 0.004, 0.07, 0.25, 0.004, 0.004],
        [1, 0.003, 0.08, 0.01, 0.5, 0.003, 0.15, 0.003, 0.7, 0.01, 0.15, 0.003],
    ]
)
"""Before anything is counted, so that no figure is impossible."""
_BACK_OFF = 25.0  # notes that the coarser table is worth
_SWUNG = 0.1  # the weight of a tune's copy in triplets, which stands in for rare metres and styles
_LONG_TUNE = 150  # notes; a longer tune repeats itself, and counts for no more
METER_SHARES = np.array([0.08, 0.17, 0.55, 0.14, 0.02, 0.04])  # of songs today, by judgement
POPULAR_SHARES = np.array([0.1, 0.15, 0.65, 0.15, 0.1, 0.4])


def count_prior(tunes: Sequence[Tune]) -> MusicPrior:
    prior = MusicPrior()
    tables = {**_rhythm_tables(tunes), **_pitch_tables(tunes)}
    prior.load_state_dict({name: torch.tensor(table).log() for name, table in tables.items()})
    return prior


def _rhythm_tables(tunes: Sequence[Tune]) -> dict[str, np.ndarray]:
    steps = np.zeros((2, STYLES, ROLES, SLOTS, LONGEST_STEP))
    notes, openings, closings = np.zeros((3, *steps.shape[:-1]))
    styles = np.full((len(METERS), 2, STYLES // 2), 2.0)
    weighted = [(tune, 1.0) for tune in tunes]
    weighted += [(copy, _SWUNG) for tune in tunes for copy in swung(tune)]
    for tune, weight in weighted:
        kind, motion = int(tune.meter.compound), _motion(tune)
        styles[METERS.index(tune.meter), int(tune.popular), motion] += weight
        weight *= min(1, _LONG_TUNE / len(tune.slot))
        style = 3 * tune.popular + motion
        role, slot, step = (
            roles(tune.place, tune.meter.beats),
            tune.slot % SLOTS,
            np.diff(tune.slot),
        )
        np.add.at(steps[kind, style], (role[:-1], slot[:-1], folded(step, role[:-1]) - 1), weight)
        np.add.at(notes[kind, style], (role, slot), weight)
        np.add.at(openings[kind, style], (role, slot), weight * np.append(1, step >= PHRASE_GAP))
        np.add.at(closings[kind, style], (role, slot), weight * np.append(step >= PHRASE_GAP, 1))

    step = np.arange(1, LONGEST_STEP + 1)
    guess = _SLOT_WEIGHTS[:, (np.arange(SLOTS)[:, None] + step) % SLOTS] / (step + 4.0) ** 2
    guess = _shares(guess)[:, None, None]
    by_slot = _smoothed(steps.sum(2, keepdims=True), guess)
    # A style that is rare in a metre takes that metre's accents from the other styles.
    pooled = _smoothed(steps.sum((1, 2), keepdims=True), guess)
    accents = _smoothed(steps.sum(1, keepdims=True), pooled) / pooled
    opening = openings + _BACK_OFF / 3 * _shares(
        notes.sum(2, keepdims=True) + _SLOT_WEIGHTS[:, None, None]
    )
    for meter in np.split(opening, [2, 5, ANY_BEAT], 2):
        meter /= meter.sum((2, 3), keepdims=True)
    usual = (closings.sum((2, 3), keepdims=True) + 1) / (notes.sum((2, 3), keepdims=True) + 10)
    sources = np.stack([1 - POPULAR_SHARES, POPULAR_SHARES], 1)[..., None]
    by_role = _smoothed(steps, _shares(by_slot * accents))
    by_role[:, :, ANY_BEAT:], opening[:, :, ANY_BEAT] = by_slot, _shares(opening[:, :, 5:9].sum(2))
    return {
        "step": by_role,
        "opening": opening,
        "closing": (closings / usual + _BACK_OFF) / (notes + _BACK_OFF),
        "style": METER_SHARES[:, None] * (sources * _shares(styles)).reshape(-1, STYLES),
    }


def _motion(tune: Tune) -> int:
    """0 for a tune in eighths, 1 for one in sixteenths, and 2 for one with triplets.

    In compound time the last stands for running eighths.
    """
    tick = slot_ticks(tune.slot, tune.meter.compound) % TICKS
    if tune.meter.compound:
        return 1 if np.mean(tick % 8 != 0) > 0.04 else 2 * int(np.mean(tick == 8) > 0.15)
    return 2 if np.mean(tick % 3 != 0) > 0.03 else int(np.mean(tick % 12 != 0) > 0.05)


def swung(tune: Tune) -> list[Tune]:
    """A tune in simple time with each beat's halves made long and short, in both kinds of metre."""
    if tune.meter.compound:
        return []
    beat, tick = np.divmod(slot_ticks(tune.slot, False), TICKS)
    position = beat + np.where(tick % 3, tick, np.interp(tick, [0, 12, 24], [0, 16, 24])) / TICKS
    copies = [
        tune._replace(meter=meter, slot=nearest_slot(position, meter.compound))
        for meter in (tune.meter, Meter(tune.meter.beats, 1.5))
    ]
    wanted = copies if tune.popular else copies[1:] * (tune.meter.beats > 2)
    return [copy for copy in wanted if (np.diff(copy.slot) > 0).all()]


def _pitch_tables(tunes: Sequence[Tune]) -> dict[str, np.ndarray]:
    """Folk and popular tunes weigh the same."""
    moves, degrees = np.zeros((MODES, 12, 2 * WIDEST_INTERVAL + 1)), np.zeros((MODES, 3, 12))
    totals = np.bincount([tune.popular for tune in tunes], [len(tune.midi) for tune in tunes])
    for tune in tunes:
        weight = totals[totals > 0].min() / totals[int(tune.popular)]
        degree, interval = key_degrees(tune.midi), np.diff(tune.midi)
        mode = _mode(degree)
        within = (abs(interval) <= WIDEST_INTERVAL) & ((np.diff(degree) - interval) % 12 == 0)
        np.add.at(moves[mode], (degree[:-1][within], interval[within] + WIDEST_INTERVAL), weight)
        np.add.at(degrees[mode, 0], degree, weight)
        np.add.at(degrees[mode], (np.array([1, 2]), degree[[0, -1]]), 1)
    anywhere = _smoothed(degrees[:, :1], _shares(SCALE))
    target = (np.arange(12)[:, None] + np.arange(-WIDEST_INTERVAL, WIDEST_INTERVAL + 1)) % 12
    guess = _shares(anywhere[:, 0, target] * (moves.sum((0, 1)) + 1))
    return {"interval": _smoothed(moves, guess), "degree": _smoothed(degrees, anywhere)}


def _mode(degree: np.ndarray) -> int:
    share = np.bincount(degree, minlength=12) / len(degree)
    if share[[0, 2, 4, 7, 9]].sum() > 0.97:
        return PENTATONIC
    share[degree[-1]] += 0.1
    return MINOR if share[9] - share[7] > 0.1 * (degree[-1] == 0) else MAJOR


def _shares(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(-1, keepdims=True)


def _smoothed(counts: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    return _shares(counts + _BACK_OFF * coarser)
