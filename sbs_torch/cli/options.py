"""Options that several commands share, so that each has one name and one meaning."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal

import typer

from sbs_torch.cli.running import own_device
from sbs_torch.io.files import SCORE_SUFFIXES, require_file

_FORMATS = ("csv", "midi", "musicxml", "svg", "textgrid", "audacity", "jams")
_SLOWEST, _FASTEST = 20, 400


class TrackerName(StrEnum):
    yin = "yin"
    swift = "swift"


Singing = Annotated[
    list[Path],
    typer.Argument(metavar="INPUT...", help="Audio files, X.f0.csv tables, or their folders."),
]
Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="Folder for the results.")
]
Model = Annotated[
    str, typer.Option("--model", metavar="NAME|PATH", help="default, bayes, paper, or a path.")
]
Tracker = Annotated[
    TrackerName | None,
    typer.Option("--tracker", help="Pitch tracker for a voice alone, in place of the model's own."),
]
Accompaniment = Annotated[
    Literal["auto", "yes", "no"],
    typer.Option("--accompaniment", help="Whether the voice is in a mixture; auto hears that."),
]
Device = Annotated[
    str,
    typer.Option(
        "--device",
        metavar="DEVICE",
        callback=own_device,
        help="A torch device, such as cpu or cuda.",
    ),
]
Seed = Annotated[
    int,
    typer.Option("--seed", metavar="N", min=0, help="The same seed gives the same result."),
]
Singer = Annotated[
    Path | None,
    typer.Option("--singer", metavar="NAME.json", help="A singer's profile, from sbs adapt."),
]
ScoreFile = Annotated[
    Path | None,
    typer.Option(
        "--score",
        metavar="FILE",
        help="MusicXML, MIDI or CSV; unless given, the one beside the input.",
    ),
]
Part = Annotated[
    str | None, typer.Option("--part", metavar="NAME|N", help="The part of the score to use.")
]
BeatSource = Annotated[
    str | None,
    typer.Option(
        "--beats",
        metavar="FILE|auto|none",
        help="A beat table; auto tracks the beats; none keeps free time. "
        "Unless given, an X.beats.csv beside the input is used.",
    ),
]
Bpm = Annotated[
    float | None, typer.Option("--bpm", metavar="N", help="A steady tempo, in place of --beats.")
]
Metre = Annotated[
    str | None,
    typer.Option("--meter", metavar="N/D", help="Such as 3/4 or 6/8; found unless given."),
]
_FORMATS_HELP = "musicxml, svg, textgrid, audacity, jams{}; csv and midi are always written."
Formats = Annotated[
    list[str] | None,
    typer.Option("--format", metavar="FORMAT,...", help=_FORMATS_HELP.format("")),
]
SoloFormats = Annotated[
    list[str] | None,
    typer.Option("--format", metavar="FORMAT,...", help=_FORMATS_HELP.format(", f0")),
]
Plot = Annotated[bool, typer.Option("--plot", help="Also draw each result as a PNG.")]
Debug = Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")]


def split_score(inputs: list[Path], score: Path | None) -> tuple[list[Path], Path | None]:
    """Let one score stand among the inputs, as in ``sbs align take.wav song.mid``."""
    scores = [path for path in inputs if path.name.lower().endswith(SCORE_SUFFIXES)]
    if score is None and len(scores) == 1 and len(inputs) > 1:
        return [path for path in inputs if path not in scores], scores[0]
    return inputs, score


def parse_formats(values: list[str] | None, plot: bool, *own: str) -> set[str]:
    """``own`` are the formats that only this command writes."""
    return formats_among((*_FORMATS, *own), values, plot)


def formats_among(known: tuple[str, ...], values: list[str] | None, plot: bool) -> set[str]:
    formats = {name.strip().lower() for value in values or [] for name in value.split(",")}
    if unknown := formats.difference(known):
        raise typer.BadParameter(
            f"{min(unknown)!r} is not one of {', '.join(known)}", param_hint="--format"
        )
    return formats | ({"plot"} if plot else set())


def parse_grid(beats: str | None, bpm: float | None) -> Path | Literal["auto", "none"] | None:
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
