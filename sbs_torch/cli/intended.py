"""``sbs intended``"""

from pathlib import Path
from typing import Annotated

import typer

from sbs_torch.cli.options import Debug, Device, Output, Plot, Seed, Singer
from sbs_torch.cli.running import BatchSeconds, Pace, Shard, Workers, run_job
from sbs_torch.io.files import find_inputs, table_suffixes


def intended(
    inputs: Annotated[
        list[Path],
        typer.Argument(metavar="INPUT...", help="X.sung.csv or X.notes.csv, or their folders."),
    ],
    output: Output,
    model: Annotated[str, typer.Option(metavar="NAME", help="default or paper.")] = "default",
    singer: Singer = None,
    plot: Plot = False,
    device: Device = "cpu",
    seed: Seed = 0,
    workers: Workers = None,
    batch_seconds: BatchSeconds = None,
    shard: Shard = None,
    debug: Debug = False,
) -> None:
    """Infer the notes that a singer meant, into X.intended.csv.

    The input needs the columns onset and pitch. Neither model draws random numbers.

    Example: sbs intended out/take.notes.csv -o tunes --plot

    Example: sbs intended takes/ -o tunes --singer ana.json
    """
    recordings = find_inputs(inputs, table_suffixes("sung"), table_suffixes("notes"))

    from sbs_torch.pipelines.intended.finder import MelodyFinder
    from sbs_torch.pipelines.intended.job import IntendedJob

    job = IntendedJob(MelodyFinder(model, singer, device), plot)
    run_job(job, recordings, output, Pace(workers, batch_seconds, shard), debug)
