"""``sbs choir``"""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from sbs_torch.cli.console import run_with_progress, summarise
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
from sbs_torch.io.files import AUDIO_SUFFIXES, find_inputs
from sbs_torch.io.output_folder import OutputFolder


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
    debug: Debug = False,
) -> None:
    """Transcribe a choir into X.parts.csv and X.mid, and X.musicxml if there are beats.

    Neither model draws random numbers.

    Example: sbs choir rehearsal.m4a -o out --parts SSA --bpm 72 --plot
    """
    extras, grid = parse_formats(formats, plot), parse_grid(beats, bpm)
    recordings = find_inputs(inputs, AUDIO_SUFFIXES)
    folder = OutputFolder(output, [recording.path for recording in recordings], choir=True)

    from sbs_torch.pipelines.choir import Separator, choir_to_folder

    separator = Separator(parts, model, priors, device)
    job = partial(
        choir_to_folder, separator=separator, folder=folder, extras=extras, beats=grid, bpm=bpm
    )
    run_with_progress(recordings, job, summarise, debug)
