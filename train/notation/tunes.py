"""Scores, and notes on beats, as tunes to count."""

import numpy as np

from sbs_torch._bars import SLOTS, TICKS, BarGrid, nearest_slot, slot_ticks
from sbs_torch._values import Beats, Meter, Notes, Score
from sbs_torch.models.notation.prior import METERS, Tune

_LAGS = np.arange(-0.08, 0.05, 0.004)  # seconds by which labels may lead their beats
_RARITY = np.array([0, 9, 5, 1, 2, 9, 0, 9, 2, 1, 5, 9])  # of each slot
_SCATTER = 0.012  # seconds
_WORST_FIT = 1.6


def written_tune(meter: Meter, quarter: np.ndarray, midi: np.ndarray, popular: bool) -> Tune:
    """From onsets in quarters since a bar line. Of notes that share a slot, the last stays."""
    slot = nearest_slot(quarter / meter.unit, meter.compound)
    kept = np.diff(slot, append=slot[-1] + 1) > 0
    place = slot[kept] // SLOTS % meter.beats
    return Tune(meter, slot[kept], place, midi[kept].astype(np.int64), popular)


def score_tune(score: Score) -> Tune | None:
    """None unless the melody keeps to one of the usual metres."""
    if score.onset is None or len(score.bars) < 3 or len(score) < 2:
        return None
    lengths, eighths = np.diff(score.bars[1:, 0]), score.bars[1, 3] == 0.5
    meter = Meter(round(lengths[0] / 1.5), 1.5) if eighths else Meter(round(lengths[0]))
    if meter not in METERS or not np.allclose(lengths, meter.beats * meter.unit):
        return None
    quarter = score.onset - score.onset[0] + score.place_in_bar(score.onset)[0]
    return written_tune(meter, quarter, score.pitch, True)


def labelled_tune(notes: Notes, beats: Beats) -> Tune | None:
    """From notes timed as written. None if they do not lie on the slots of these beats."""
    grid = BarGrid(beats)
    position = grid.position(notes.onset - _LAGS[:, None])
    slot = nearest_slot(position, False)[..., None] + np.arange(-2, 3)
    error = (position[..., None] - slot_ticks(slot, False) / TICKS) * grid.period
    cost = (error / _SCATTER) ** 2 / 2 + _RARITY[slot % SLOTS]
    lag = cost.min(2).mean(1).argmin()
    if grid.meter not in METERS or cost[lag].min(1).mean() > _WORST_FIT:
        return None
    chosen = np.take_along_axis(slot[lag], cost[lag].argmin(1)[:, None], 1)[:, 0]
    kept = np.diff(chosen, append=chosen[-1] + 1) > 0
    place = grid.place(chosen[kept] // SLOTS)[0].clip(max=grid.meter.beats - 1)
    return Tune(grid.meter, chosen[kept], place, notes.midi[kept], True)
