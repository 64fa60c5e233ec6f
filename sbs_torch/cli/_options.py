"""Options that several commands share, so that each has one name and one meaning."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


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
Plot = Annotated[bool, typer.Option("--plot", help="Also draw each result as a PNG.")]
Debug = Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")]
