"""``sbs profile``"""

from pathlib import Path
from typing import Annotated

import typer

from sbs_torch.cli.console import plain, print_line, stdout
from sbs_torch.cli.options import Debug
from sbs_torch.pipelines.runner.job import count


def profile(
    first: Annotated[Path, typer.Argument(metavar="A.json", help="A profile from sbs adapt.")],
    second: Annotated[
        Path | None, typer.Argument(metavar="[B.json]", help="Another, to compare it with.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option("--plot", metavar="FILE", help="Also draw them, as .png, .svg or .pdf."),
    ] = None,
    debug: Debug = False,
) -> None:
    """Describe a singer's tuning, timing and intervals, or compare two singers.

    Example: sbs profile ana.json ben.json --plot ana-ben.png
    """
    from rich.box import SIMPLE_HEAD
    from rich.table import Table

    from sbs_torch.io.plots.profiles import check_plot_path
    from sbs_torch.pipelines.portraits import describe_profiles, draw_profiles
    from sbs_torch.pipelines.profiles import load_profile

    if plot:
        check_plot_path(plot)
    profiles = [load_profile(path) for path in (first, second) if path]
    for singer in profiles:
        takes, beats, scores = singer.heard
        basis = f"{count(takes, 'take')}, {beats} with beats and {scores} with a score"
        print_line(f"{singer.name}: {basis if takes else 'no takes of its own'}")
        if takes:
            print_line(singer.gain)
    for sheet in describe_profiles(profiles):
        table = Table(box=SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for heading in sheet.header:
            table.add_column(plain(heading), overflow="fold")
        for row in sheet.rows:
            table.add_row(*map(plain, row))
        stdout.print(table, plain(sheet.note))
    if plot:
        draw_profiles(plot, profiles)
        print_line(f"-> {plot}")
