"""``sbs transcribe``"""

import os
import re
from pathlib import Path
from typing import Annotated

import typer

from sbs_torch.cli.console import show_progress, summarise
from sbs_torch.cli.options import (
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
    Singing,
    Tracker,
    parse_formats,
    parse_grid,
)
from sbs_torch.io.files import AUDIO_SUFFIXES, find_inputs, table_suffixes
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.pipelines.batch import shard_of


def transcribe(
    inputs: Singing,
    output: Output,
    beats: BeatSource = None,
    bpm: Bpm = None,
    formats: Formats = None,
    plot: Plot = False,
    model: Model = "default",
    singer: Singer = None,
    tracker: Tracker = None,
    device: Device = "cpu",
    batch_seconds: Annotated[
        float | None,
        typer.Option(
            metavar="N",
            min=0,
            help="Audio in a batch: 1200 on a GPU, and one recording on the CPU, unless given.",
        ),
    ] = None,
    shard: Annotated[
        str | None,
        typer.Option(metavar="K/N", help="Take share K of N. Under torchrun this is automatic."),
    ] = None,
    seed: Seed = 0,
    debug: Debug = False,
) -> None:
    """Transcribe one unaccompanied voice into X.notes.csv and X.mid.

    Repeat a command to resume it: finished recordings are passed over.

    Example: sbs transcribe takes/ -o out --plot

    Example: sbs transcribe song.m4a -o out --bpm 96 --format musicxml
    """
    extras = parse_formats(formats, plot)
    grid = parse_grid(beats, bpm)
    recordings = find_inputs(inputs, AUDIO_SUFFIXES, table_suffixes("f0"))
    sources = [recording.path for recording in recordings]
    folder = OutputFolder(output, [*sources, grid] if isinstance(grid, Path) else sources)

    share, place = _shard(shard)
    recordings = shard_of(recordings, *share)

    from sbs_torch.pipelines.transcribe import Transcriber
    from sbs_torch.pipelines.transcribe_corpus import CorpusRun

    if device == "cuda" and place is not None:
        device = f"cuda:{place}"
    transcriber = Transcriber(model, tracker.value if tracker else None, device, seed, singer)
    run = CorpusRun(transcriber, folder, extras, grid, bpm)
    show_progress(run.outcomes(recordings, batch_seconds), len(recordings), summarise, debug)


def _shard(text: str | None) -> tuple[tuple[int, int], str | None]:
    """This process's share, and under torchrun its place on its machine."""
    launched = "TORCHELASTIC_RUN_ID" in os.environ
    rank, size = (int(os.environ[name]) for name in ("RANK", "WORLD_SIZE")) if launched else (0, 1)
    found = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", text or "1/1")
    if found is None or not 1 <= int(found[1]) <= int(found[2]):
        raise typer.BadParameter("give K/N, with K from 1 to N", param_hint="--shard")
    share = int(found[1]) - 1 + int(found[2]) * rank, int(found[2]) * size
    return share, os.environ.get("LOCAL_RANK") if launched else None
