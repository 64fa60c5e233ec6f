"""A recording that has been read, with the grid that it is to be written on."""

from typing import NamedTuple

import torch

from sbs_torch.pipelines.grids import Grid, ReadGrid, read_grid
from sbs_torch.pipelines.sources import Signal, Source, read_source


class Take(NamedTuple):
    signal: Signal
    grid: ReadGrid


def read_take(source: Source, grid: Grid, sample_rate: int | None, device: torch.device) -> Take:
    beats = read_grid(grid)
    return Take(read_source(source, sample_rate, device), beats)
