"""``sbs transcribe``"""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from sbs_torch.cli._console import run_with_progress, summarise
from sbs_torch.cli._options import (
    BeatSource,
    Bpm,
    Debug,
    Device,
    Formats,
    Model,
    Output,
    Plot,
    Seed,
    Singer,
    Tracker,
    parse_formats,
    parse_grid,
)
from sbs_torch.io._files import AUDIO_SUFFIXES, find_inputs, table_suffixes
from sbs_torch.io._output_folder import OutputFolder


def transcribe(
    inputs: Annotated[
        list[Path],
        typer.Argument(metavar="INPUT...", help="Audio files, X.f0.csv tables, or their folders."),
    ],
    output: Output,
    beats: BeatSource = None,
    bpm: Bpm = None,
    formats: Formats = None,
    plot: Plot = False,
    model: Model = "default",
    singer: Singer = None,
    tracker: Tracker = None,
    device: Device = "cpu",
    seed: Seed = 0,
    debug: Debug = False,
) -> None:
    """Transcribe one unaccompanied voice into X.notes.csv and X.mid.

    Example: sbs transcribe takes/ -o out --plot

    Example: sbs transcribe song.m4a -o out --bpm 96 --format musicxml
    """
    extras = parse_formats(formats, plot)
    grid = parse_grid(beats, bpm)
    recordings = find_inputs(inputs, AUDIO_SUFFIXES, table_suffixes("f0"))
    sources = [recording.path for recording in recordings]
    folder = OutputFolder(output, [*sources, grid] if isinstance(grid, Path) else sources)

    from sbs_torch.pipelines._outputs import transcribe_to_folder
    from sbs_torch.pipelines._transcribe import Transcriber

    transcriber = Transcriber(model, tracker.value if tracker else None, device, seed, singer)
    job = partial(
        transcribe_to_folder,
        transcriber=transcriber,
        folder=folder,
        extras=extras,
        beats=grid,
        bpm=bpm,
    )
    run_with_progress(recordings, job, summarise, debug)
