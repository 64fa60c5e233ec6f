"""Prints the tables of docs/benchmarks.md.

    python scripts/benchmark.py                                  # lists the tables
    python scripts/benchmark.py align choir.accuracy --data DATA # a job's tables, and one other

Run the timings on an idle machine, with the ``bench`` extra.
"""

import argparse
import inspect
import pkgutil
import platform
import sys
import tempfile
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import torch

import benchmarks
from benchmarks.common import Options
from sbs_torch import InputError

Table = Callable[[Options], None]
MODULES = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]


def tables_of(job: str) -> dict[str, Table]:
    """A job is imported only when it is wanted, since some measure the process's memory."""
    tables = getattr(import_module(f"benchmarks.{job}"), "TABLES", ()) if job in MODULES else ()
    return {f"{job}.{table.__name__}": table for table in tables}


def chosen(name: str) -> dict[str, Table]:
    tables = tables_of(name.partition(".")[0])
    if not tables or ("." in name and name not in tables):
        raise InputError(f"there is no job or table {name!r}; run with no arguments for a list")
    return {name: tables[name]} if "." in name else tables


def machine(device: str) -> str:
    hardware = platform.machine() if device == "cpu" else torch.cuda.get_device_name(device)
    packages = (f"{name} {version(name)}" for name in ("sbs-torch", "torch", "numba", "numpy"))
    python = f"Python {platform.python_version()}"
    return ", ".join([hardware, f"{torch.get_num_threads()} threads", python, *packages])


def command_line() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", metavar="JOB[.TABLE]")
    parser.add_argument("--data", type=Path, help="holds solo/, pop/ and the other corpora")
    parser.add_argument("--split", choices=["test", "validation"], default="test")
    parser.add_argument(
        "--model", default="default", help="a file to measure in the default's place"
    )
    parser.add_argument("--device", default="cpu", help="for kernels and commands")
    parser.add_argument("--keep", type=Path, help="keep what is costly to make here, and reuse it")
    return parser


def main(arguments: list[str]) -> None:
    given = command_line().parse_intermixed_args(arguments)
    if not given.tables:
        for name, table in (pair for job in MODULES for pair in tables_of(job).items()):
            print(f"{name:24}", (inspect.getdoc(table) or "").partition("\n")[0])
        return
    try:
        tables = {name: table for word in given.tables for name, table in chosen(word).items()}
        print(f"{machine(given.device)}; the {given.split} split")
        with tempfile.TemporaryDirectory() as scratch:
            (keep := given.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
            for name, table in tables.items():
                print(f"\n## {name}", flush=True)
                table(Options(given.data, given.split, given.model, given.device, keep))
    except InputError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main(sys.argv[1:])
