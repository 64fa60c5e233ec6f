"""The default on a grid: what was heard, weighed against what scores are like."""

import numpy as np

from sbs_torch._bars import BarGrid
from sbs_torch._values import HOP, Beats, Meter
from sbs_torch.models._batching import Work
from sbs_torch.models.notation.beats import find_beats, hear_accompaniment
from sbs_torch.models.notation.given import complete_beats
from sbs_torch.models.notation.melody import write_melody
from sbs_torch.models.notation.model import NotationModel
from sbs_torch.models.notation.onsets import heard_onsets
from sbs_torch.models.notation.overlay import overlaid
from sbs_torch.models.singer import Profile
from sbs_torch.pipelines.grids import ReadGrid
from sbs_torch.pipelines.hearing import Heard
from sbs_torch.pipelines.transcribe.writing import GridModel, Written


class ScoreWriter:
    """``for_tables`` reads an F0 table first, since without the sound the onsets say less."""

    def __init__(self, model: NotationModel, for_tables: GridModel, singer: Profile | None) -> None:
        self._model, self._for_tables = model, for_tables
        self._habit = None if singer is None else singer.interval_log_ratio().float().cpu()

    def write(self, heard: Heard, grid: ReadGrid, meter: Meter | None) -> Work[Written]:
        assert heard.evidence is not None
        model, onsets = self._model, heard_onsets(heard.evidence)
        band = None
        if heard.mixture is not None and not (isinstance(grid, Beats) and grid.has_bars):
            band = yield from hear_accompaniment(heard.mixture)
        if isinstance(grid, Beats):
            beats = yield from complete_beats(model, onsets, grid, meter, band)
        else:
            end, bpm = len(heard.track.frequency) * HOP, grid if isinstance(grid, float) else None
            beats = yield from find_beats(model, onsets, end, bpm=bpm, meter=meter, band=band)
        bars = BarGrid(beats)
        written = yield from write_melody(model, heard.evidence, onsets, bars, self._habit)
        if heard.level is None and not bars.meter.compound:
            place = bars.place(np.arange(len(bars.time)))[0]
            base = yield from self._for_tables.write(heard, Beats(bars.time, place + 1), None)
            written = overlaid(base.notes, written, bars)
        return Written(written.notes(bars), beats)
