"""Options that several commands share, so that each has one name and one meaning."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from sbs_torch.io._files import SCORE_SUFFIXES


class TrackerName(StrEnum):
    yin = "yin"
    swift = "swift"


Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="Folder for the results.")
]
Model = Annotated[
    str, typer.Option("--model", metavar="NAME|PATH", help="default, bayes, paper, or a path.")
]
Tracker = Annotated[
    TrackerName | None,
    typer.Option("--tracker", help="Pitch tracker for audio; the model's own unless given."),
]
Device = Annotated[
    str, typer.Option("--device", metavar="DEVICE", help="A torch device, such as cpu or cuda.")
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
Plot = Annotated[bool, typer.Option("--plot", help="Also draw each result as a PNG.")]
Debug = Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")]


def split_score(inputs: list[Path], score: Path | None) -> tuple[list[Path], Path | None]:
    """Let one score stand among the inputs, as in ``sbs align take.wav song.mid``."""
    scores = [path for path in inputs if path.name.lower().endswith(SCORE_SUFFIXES)]
    if score is None and len(scores) == 1 and len(inputs) > 1:
        return [path for path in inputs if path not in scores], scores[0]
    return inputs, score
