"""What a table of beats leaves unsaid: how a beat divides, and perhaps where the bars start."""

from dataclasses import replace

import numpy as np

from sbs_torch._bars import SLOTS, BarGrid
from sbs_torch._values import Beats, Meter
from sbs_torch.features._accompaniment import Accompaniment
from sbs_torch.models._batching import Work, together
from sbs_torch.models.notation.bars import Cues, find_bars
from sbs_torch.models.notation.model import NotationModel
from sbs_torch.models.notation.onsets import Onsets
from sbs_torch.models.notation.rhythm import sketch_rhythm

_THIRDS = 0.1  # the least share of notes on the thirds of a beat, in compound time
_RHYTHM_WEIGHT = 0.24
_MOST_NOTES = 40  # that count against the prior of a metre


def in_meter(beats: Beats, meter: Meter | None) -> Beats:
    """The beats as those of ``meter``. A table may count the eighths of 6/8, 9/8 or 12/8.

    Bars that do not fit the metre are marked as not known.
    """
    counted = BarGrid(beats).meter.beats if beats.has_bars else 0
    if meter is None and beats.unit == 1 and counted in (6, 9, 12):
        meter = Meter(counted // 3, 1.5)
    if meter is None:
        return beats
    dotted = beats.beat % 3 == 1
    if meter.compound and counted == 3 * meter.beats and dotted.sum() > 1:
        return Beats(beats.time[dotted], beats.beat[dotted] // 3 + 1, meter.unit)
    if counted == meter.beats:
        return replace(beats, unit=meter.unit)
    place = (np.arange(len(beats.time)) - beats.beat.argmin()) % meter.beats
    return Beats(beats.time, place + 1, meter.unit, counted > 0 and counted % meter.beats == 0)


def complete_beats(
    model: NotationModel,
    onsets: Onsets,
    beats: Beats,
    meter: Meter | None,
    band: Accompaniment | None,
) -> Work[Beats]:
    """With the unit that the notes suggest, and with bar lines if the table has none."""
    beats = in_meter(beats, meter)
    is_open = meter is None and beats.unit == 1
    if not len(onsets.time) or (beats.has_bars and not is_open):
        return beats
    found: list[tuple[float, Beats]] = []
    units = (1.0, 1.5) if is_open else (beats.unit,)
    grids = [BarGrid(replace(beats, unit=unit)) for unit in units]
    rhythms = yield from together(sketch_rhythm(model.prior, onsets, grid) for grid in grids)
    for unit, grid, rhythm in zip(units, grids, rhythms, strict=True):
        own = replace(beats, unit=unit)
        thirds = np.isin(rhythm.slot % SLOTS, (4, 8)).sum()
        if found and (thirds <= _THIRDS * len(rhythm.slot) or not 2 <= grid.meter.beats <= 4):
            break
        evidence = _RHYTHM_WEIGHT * rhythm.evidence * min(1, _MOST_NOTES / len(onsets.time))
        if beats.has_bars:
            evidence += float(model.prior.styles(grid.meter).logsumexp(0))
        else:
            silent = np.zeros(len(grid.time))
            cues = Cues(silent if band is None else band.accents(grid.time), silent)
            meters = [meter] if meter else [Meter(count, unit) for count in (2, 3, 4)]
            pitch = onsets.pitch[rhythm.onset]
            bars = yield from find_bars(model, rhythm.slot, pitch, cues, meters)
            own, evidence = Beats(grid.time, bars.place + 1, unit), evidence + bars.evidence
        found.append((evidence, own))
    return max(found, key=lambda row: row[0])[1]
