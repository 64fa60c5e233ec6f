"""``sbs evaluate``"""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sbs_torch.cli.console import plain, print_failure, print_warning, stdout
from sbs_torch.cli.options import Debug
from sbs_torch.pipelines.runner.job import count

if TYPE_CHECKING:
    from sbs_torch.pipelines.evaluate import Evaluation

_NAMES_SHOWN = 10


def evaluate(
    estimates: Annotated[
        Path,
        typer.Argument(metavar="ESTIMATES", help="X.notes.csv, X.musicxml and so on, or a folder."),
    ],
    references: Annotated[
        Path, typer.Argument(metavar="REFERENCES", help="The true notes: a file or a folder.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False,
    debug: Debug = False,
) -> None:
    """Score transcriptions against references, per recording and on average.

    The measures are F for onset (COn), onset and pitch (COnP), and offset too (COnPOff).

    Concordance is added where a reference has an X.f0.csv beside it.

    An X.musicxml is scored against the true score for rhythm and for bars.

    An X.intended.csv is scored by its share of the intervals of score_pitch in X.sung.csv.

    The exit status is 1 if a reference has no estimate or a file cannot be read.

    Example: sbs evaluate out/ labels/ --json
    """
    from sbs_torch.pipelines import evaluate as pipeline

    result = pipeline.evaluate(estimates, references)
    if as_json:
        _print_json(result)
    elif result.scores:
        _print_table(result)
    for failure in result.failures:
        print_failure(failure, debug)
    for names, noun, lack in (
        (result.missing, "reference", "an estimate"),
        (result.unmatched, "estimate", "a reference"),
    ):
        if names:
            shown = ", ".join(names[:_NAMES_SHOWN]) + (", ..." if names[_NAMES_SHOWN:] else "")
            print_warning(f"{count(len(names), noun)} without {lack}, not in the mean: {shown}")
    if result.missing or result.failures:
        raise typer.Exit(1)


def _print_json(result: Evaluation) -> None:
    report = {
        "mean": result.mean,
        "recordings": result.scores,
        "missing": result.missing,
        "unmatched": result.unmatched,
        "failed": {failure.recording.name: failure.message for failure in result.failures},
    }
    print(json.dumps(report, indent=2))


def _print_table(result: Evaluation) -> None:
    from rich import box
    from rich.table import Table

    mean = result.mean
    table = Table(box=box.SIMPLE, show_footer=True, show_edge=False, pad_edge=False)
    table.add_column("recording", f"mean of {len(result.scores)}", overflow="fold")
    for measure, value in mean.items():
        table.add_column(measure, f"{value:.3f}", justify="right", no_wrap=True)
    for name, row in result.scores.items():
        table.add_row(plain(name), *(f"{row[m]:.3f}" if m in row else "-" for m in mean))
    stdout.print(table)
