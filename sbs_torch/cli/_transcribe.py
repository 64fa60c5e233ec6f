"""``sbs transcribe``"""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sbs_torch.cli._console import count, listed, run_with_progress
from sbs_torch.cli._options import Debug, Device, Model, Output, Plot, Seed, Singer, Tracker
from sbs_torch.io._files import AUDIO_SUFFIXES, find_inputs, require_file, table_suffixes
from sbs_torch.io._output_folder import OutputFolder

if TYPE_CHECKING:
    from sbs_torch.pipelines._outputs import Report

_FORMATS = ("csv", "midi", "musicxml")
_SLOWEST, _FASTEST = 20, 400


def transcribe(
    inputs: Annotated[
        list[Path],
        typer.Argument(metavar="INPUT...", help="Audio files, X.f0.csv tables, or their folders."),
    ],
    output: Output,
    beats: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|auto|none",
            help="A beat table; auto tracks the beats; none keeps free time. "
            "Unless given, an X.beats.csv beside the input is used.",
        ),
    ] = None,
    bpm: Annotated[
        float | None, typer.Option(metavar="N", help="A steady tempo, in place of --beats.")
    ] = None,
    formats: Annotated[
        list[str] | None,
        typer.Option(
            "--format",
            metavar="FORMAT,...",
            help="csv and midi are always written; musicxml needs beats or a tempo.",
        ),
    ] = None,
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
    extras = _parse_formats(formats or []) | ({"plot"} if plot else set())
    grid = _parse_grid(beats, bpm)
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
    run_with_progress(recordings, job, _summarise, debug)


def _parse_formats(values: list[str]) -> set[str]:
    formats = {name.strip().lower() for value in values for name in value.split(",")}
    if unknown := formats.difference(_FORMATS):
        raise typer.BadParameter(
            f"{min(unknown)!r} is not one of {', '.join(_FORMATS)}", param_hint="--format"
        )
    return formats


def _parse_grid(beats: str | None, bpm: float | None) -> Path | Literal["auto", "none"] | None:
    if bpm is not None and beats is not None:
        raise typer.BadParameter("give either --beats or --bpm, not both")
    if bpm is not None and not _SLOWEST <= bpm <= _FASTEST:
        raise typer.BadParameter(
            f"{bpm:g} is not between {_SLOWEST} and {_FASTEST}", param_hint="--bpm"
        )
    if beats is None:
        return None
    if beats in ("auto", "none"):
        return "auto" if beats == "auto" else "none"
    require_file(Path(beats))
    return Path(beats)


def _summarise(report: Report) -> str:
    found = f" (beats from {report.companion.name})" if report.companion else ""
    return f"{count(report.notes, 'note')}{found} -> {listed(report.files)}"
