"""``sbs edit``"""

import threading
import time
import webbrowser
from typing import Annotated

import typer

from sbs_torch.cli.console import print_line
from sbs_torch.cli.options import (
    Accompaniment,
    BeatSource,
    Bpm,
    Debug,
    Device,
    Metre,
    Model,
    Output,
    Seed,
    Singer,
    Singing,
    Tracker,
    parse_grid,
)
from sbs_torch.io.files import AUDIO_SUFFIXES, find_inputs, require_file, table_suffixes
from sbs_torch.pipelines.runner.job import count


def edit(
    inputs: Singing,
    output: Output,
    port: Annotated[
        int, typer.Option("--port", metavar="N", min=0, max=65535, help="0 takes any free one.")
    ] = 0,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the page's address.")
    ] = False,
    singer: Singer = None,
    accompaniment: Accompaniment = "auto",
    model: Model = "default",
    tracker: Tracker = None,
    beats: BeatSource = None,
    bpm: Bpm = None,
    meter: Metre = None,
    device: Device = "cpu",
    seed: Seed = 0,
    debug: Debug = False,
) -> None:
    """Correct notes by ear in your browser, and have the model learn from them.

    Every edit is saved at once to X.notes.csv. Beats and metre are for the scores you download.

    Example: sbs edit takes/ -o out
    """
    grid = parse_grid(beats, bpm)
    recordings = find_inputs(inputs, AUDIO_SUFFIXES, table_suffixes("f0"))
    if len(recordings) == 1:  # among several, the page reports a bad one
        require_file(recordings[0].path)

    from sbs_torch.editor.server import serving
    from sbs_torch.editor.workspace import Settings, Workspace
    from sbs_torch.pipelines.grids import GridChoice

    hearing = model, tracker.value if tracker else None, device, seed, singer, accompaniment
    workspace = Workspace(recordings, output, Settings(*hearing, GridChoice(grid, bpm), meter))
    with serving(workspace, port) as address:
        profile = f", with the profile {workspace.singer}" if workspace.singer else ""
        print_line(f"Editing {count(len(recordings), 'take')} in {output}{profile}, at")
        print_line(address)
        print_line("Every edit is saved at once. Press Ctrl-C to stop.")
        if not no_browser:  # in a thread, as opening a browser may last until it is closed
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        _wait()


def _wait() -> None:
    """For Ctrl-C. On Windows that breaks into a sleep, but not into waiting for an event."""
    while True:
        time.sleep(3600)
