"""The ``sbs`` command: argument parsing and printing. Pipelines load only when a command runs."""

from sbs_torch.cli._app import main

__all__ = ["main"]
