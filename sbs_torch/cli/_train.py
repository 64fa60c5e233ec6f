"""``sbs train``"""

from typing import Annotated

import typer

from sbs_torch.cli._options import Debug


def train(
    overrides: Annotated[
        list[str],
        typer.Argument(
            metavar="KEY=VALUE...", help="experiment=NAME, data.root=PATH, and Hydra overrides."
        ),
    ],
    multirun: Annotated[
        bool, typer.Option("--multirun", "-m", help="Run each combination of KEY=A,B values.")
    ] = False,
    show: Annotated[bool, typer.Option("--show", help="Print the config and stop.")] = False,
    debug: Debug = False,
) -> None:
    """Train a model or fit singers' priors. Repeat a command to resume its run.

    Example: sbs train experiment=free_time data.root=data output=runs/mine

    Example: sbs train -m experiment=grid data.root=data model.width=16,32
    """
    from sbs_torch.train._main import main

    main([*overrides, *["--multirun"] * multirun, *["--cfg", "job"] * show])
