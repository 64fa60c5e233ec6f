"""What every command that runs a job shares: its flags, its share of the inputs, its progress."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from sbs_torch.cli.console import show_progress
from sbs_torch.io.files import Recording
from sbs_torch.pipelines.runner.job import Job
from sbs_torch.pipelines.runner.sharing import shard_of

_PANEL = "For many recordings"


def _under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def own_device(device: str) -> str:
    """Under torchrun, "cuda" is the GPU of this process."""
    place = os.environ.get("LOCAL_RANK") if _under_torchrun() else None
    return f"cuda:{place}" if device == "cuda" and place is not None else device


def _share(text: str | None) -> tuple[int, int]:
    """This process's share of the recordings, from 0, and the number of shares."""
    found = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", text or "1/1")
    if found is None or not 1 <= int(found[1]) <= int(found[2]):
        raise typer.BadParameter("give K/N, with K from 1 to N", param_hint="--shard")
    rank, size = 0, 1
    if _under_torchrun():
        rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return int(found[1]) - 1 + int(found[2]) * rank, int(found[2]) * size


def _checked_shard(text: str | None) -> str | None:
    _share(text)
    return text


def _checked_seconds(seconds: float | None) -> float | None:
    if seconds is not None and not 0 <= seconds < float("inf"):
        raise typer.BadParameter("give 0 or more seconds")
    return seconds


Workers = Annotated[
    int | None,
    typer.Option(
        "--workers",
        metavar="N",
        min=1,
        help="Batches in hand at once: one for each core, or 2 on a GPU, unless given.",
        rich_help_panel=_PANEL,
    ),
]
BatchSeconds = Annotated[
    float | None,
    typer.Option(
        "--batch-seconds",
        metavar="N",
        callback=_checked_seconds,
        help="Audio in a batch: 1200 on a GPU, and one recording on the CPU, unless given.",
        rich_help_panel=_PANEL,
    ),
]
Shard = Annotated[
    str | None,
    typer.Option(
        "--shard",
        metavar="K/N",
        callback=_checked_shard,
        help="Take share K of N. Under torchrun this is automatic.",
        rich_help_panel=_PANEL,
    ),
]


class Pace(NamedTuple):
    """The three flags above."""

    workers: int | None = None
    batch_seconds: float | None = None
    shard: str | None = None


def run_job(
    job: Job[Any, Any],
    recordings: Sequence[Recording],
    output: Path | None,
    pace: Pace,
    debug: bool,
    *,
    streams: bool = False,
    bar: bool = True,
) -> None:
    """Run this process's share, print a line for each recording, and exit with 1 if any failed.

    A job that ``streams`` its results to standard output takes one recording at a time, and passes
    over none.
    """
    from sbs_torch.pipelines.runner.run import Runner

    runner = Runner(job, output, [recording.path for recording in recordings], resume=not streams)
    mine = shard_of(recordings, *_share(pace.shard))
    outcomes = runner.run(mine, *((1, 0) if streams else (pace.workers, pace.batch_seconds)))
    show_progress(outcomes, len(mine), debug, quiet=streams, bar=bar and not streams)
