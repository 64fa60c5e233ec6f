"""``sbs train``"""

import os
import re
from typing import Annotated

import typer

from sbs_torch._values import InputError
from sbs_torch.cli.options import Debug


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
    from hydra.errors import HydraException

    from sbs_torch.train.main import main

    added = "HYDRA_FULL_ERROR" not in os.environ
    os.environ.setdefault("HYDRA_FULL_ERROR", "1")  # so that Hydra raises, and prints nothing
    try:
        main([*overrides, *["--multirun"] * multirun, *["--cfg", "job"] * show])
    except HydraException as error:
        raise InputError(_explain(error)) from error
    finally:
        if added:
            del os.environ["HYDRA_FULL_ERROR"]


def _explain(error: Exception) -> str:
    """Hydra's complaint in one line, without its advice to add the mistyped key."""
    text = str(error)
    if (missing := re.search(r"Could not find '(\w+)/(.*)'", text)) is not None:
        choices = ", ".join(getattr(error, "options", None) or [])
        return f"there is no {missing[1]} {missing[2]!r}" + f"; choose from {choices}" * bool(
            choices
        )
    if (key := re.search(r"Could not override '(.*?)'", text)) is not None:
        return f"there is no setting {key[1]!r}; --show lists those of an experiment"
    if (override := getattr(error, "override", None)) is not None:
        return f"{override!r} is not of the form KEY=VALUE; quote a value that has special signs"
    return text
