"""The default on a grid: what was heard, weighed against what scores are like."""

import numpy as np
import torch

from sbs_torch._bars import BarGrid
from sbs_torch._values import HOP, Beats, Meter
from sbs_torch.features._accompaniment import hear_accompaniment
from sbs_torch.models.notation.beats import find_beats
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
    """Its chains have a step for each note, not each frame, and are too small to leave the CPU.

    ``for_tables`` reads an F0 table first, since without the sound the onsets say less.
    """

    def __init__(self, model: NotationModel, for_tables: GridModel, singer: Profile | None) -> None:
        self._model, self._for_tables = model, for_tables
        self._habit = None if singer is None else singer.interval_log_ratio().float().cpu()

    @torch.no_grad()
    def write(self, heard: Heard, grid: ReadGrid, meter: Meter | None) -> Written:
        assert heard.evidence is not None
        model, onsets = self._model, heard_onsets(heard.evidence)
        band = None
        if heard.mixture is not None and not (isinstance(grid, Beats) and grid.has_bars):
            band = hear_accompaniment(heard.mixture)
        if isinstance(grid, Beats):
            beats = complete_beats(model, onsets, grid, meter, band)
        else:
            end, bpm = len(heard.track.frequency) * HOP, grid if isinstance(grid, float) else None
            beats = find_beats(model, onsets, end, bpm=bpm, meter=meter, band=band)
        bars = BarGrid(beats)
        written = write_melody(model, heard.evidence, onsets, bars, self._habit)
        if heard.level is None and not bars.meter.compound:
            place = bars.place(np.arange(len(bars.time)))[0]
            base = self._for_tables.write(heard, Beats(bars.time, place + 1), None)
            written = overlaid(base.notes, written, bars)
        return Written(written.notes(bars), beats)
