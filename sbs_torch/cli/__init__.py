"""The ``sbs`` command: argument parsing and printing. Pipelines load only when a command runs."""

import sys
from collections.abc import Sequence

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run ``sbs`` and exit: 0 on success, 1 if an input failed, 2 for a wrong command line."""
    try:
        from sbs_torch.cli.app import run  # here, so that Ctrl-C is quiet from the start

        run(arguments)
    except KeyboardInterrupt:
        sys.exit(130)
