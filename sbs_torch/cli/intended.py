"""``sbs intended``"""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from sbs_torch.cli.console import run_with_progress, summarise
from sbs_torch.cli.options import Debug, Device, Output, Plot, Seed, Singer
from sbs_torch.io.files import find_inputs, table_suffixes
from sbs_torch.io.output_folder import OutputFolder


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
    debug: Debug = False,
) -> None:
    """Infer the notes that a singer meant, into X.intended.csv.

    The input needs the columns onset and pitch. Neither model draws random numbers.

    Example: sbs intended out/take.notes.csv -o tunes --plot

    Example: sbs intended takes/ -o tunes --singer ana.json
    """
    recordings = find_inputs(inputs, table_suffixes("sung"), table_suffixes("notes"))
    sources = [recording.path for recording in recordings]
    folder = OutputFolder(output, [*sources, singer] if singer else sources)

    from sbs_torch.pipelines.intended import MelodyFinder, intended_to_folder

    finder = MelodyFinder(model, singer, device)
    job = partial(intended_to_folder, finder=finder, folder=folder, plot=plot)
    run_with_progress(recordings, job, summarise, debug)
