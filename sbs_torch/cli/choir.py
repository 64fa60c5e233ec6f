"""``sbs choir``"""

from pathlib import Path
from typing import Annotated

import typer

from sbs_torch.cli.options import (
    BeatSource,
    Bpm,
    Debug,
    Device,
    Formats,
    Output,
    Plot,
    Seed,
    parse_formats,
    parse_grid,
)
from sbs_torch.cli.running import BatchSeconds, Pace, Shard, Workers, run_job
from sbs_torch.io.files import AUDIO_SUFFIXES, find_inputs


def choir(
    inputs: Annotated[
        list[Path], typer.Argument(metavar="INPUT...", help="Audio files, or their folders.")
    ],
    output: Output,
    parts: Annotated[
        str,
        typer.Option(metavar="LIST", help="Such as SATB, SSA, TTBB, or lead:G3-D5,baritone,bass."),
    ] = "SATB",
    beats: BeatSource = None,
    bpm: Bpm = None,
    formats: Formats = None,
    plot: Plot = False,
    model: Annotated[
        str, typer.Option(metavar="NAME|PATH", help="default, paper, or a model file.")
    ] = "default",
    priors: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Tables learned from your own scores.")
    ] = None,
    device: Device = "cpu",
    seed: Seed = 0,
    workers: Workers = None,
    batch_seconds: BatchSeconds = None,
    shard: Shard = None,
    debug: Debug = False,
) -> None:
    """Transcribe a choir into X.parts.csv and X.mid, and X.musicxml if there are beats.

    Neither model draws random numbers.

    Example: sbs choir rehearsal.m4a -o out --parts SSA --bpm 72 --plot
    """
    extras, grid = parse_formats(formats, plot), parse_grid(beats, bpm)
    recordings = find_inputs(inputs, AUDIO_SUFFIXES)

    from sbs_torch.pipelines.choir.job import ChoirJob
    from sbs_torch.pipelines.choir.separator import Separator
    from sbs_torch.pipelines.grids import GridChoice

    job = ChoirJob(Separator(parts, model, priors, device), GridChoice(grid, bpm), extras)
    run_job(job, recordings, output, Pace(workers, batch_seconds, shard), debug)
