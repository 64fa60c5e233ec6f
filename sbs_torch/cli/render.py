"""``sbs render``"""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from sbs_torch.cli.console import run_with_progress, summarise
from sbs_torch.cli.options import Debug, Output, Part, Plot, Seed, Singer
from sbs_torch.io.files import SCORE_SUFFIXES, find_inputs
from sbs_torch.io.output_folder import OutputFolder


def render(
    scores: Annotated[
        list[Path],
        typer.Argument(metavar="SCORE...", help="MusicXML, MIDI or CSV scores, or their folders."),
    ],
    output: Output = Path(),
    singer: Singer = None,
    part: Part = None,
    bpm: Annotated[
        float | None,
        typer.Option(metavar="N", min=20, max=400, help="A tempo, in place of the written one."),
    ] = None,
    transpose: Annotated[int, typer.Option(metavar="N", help="Semitones up or down.")] = 0,
    plot: Plot = False,
    seed: Seed = 0,
    debug: Debug = False,
) -> None:
    """Sing a melody in a singer's style, into the contour X.f0.csv and the preview X.wav.

    Example: sbs render song.musicxml --singer ana.json -o out
    """
    recordings = find_inputs(scores, SCORE_SUFFIXES)
    folder = OutputFolder(output, [recording.path for recording in recordings])

    from sbs_torch.pipelines.profiles import POPULATION, load_profile
    from sbs_torch.pipelines.render import render_to_folder

    profile = load_profile(singer or POPULATION)
    job = partial(
        render_to_folder,
        singer=profile,
        folder=folder,
        part=part,
        bpm=bpm,
        transpose=transpose,
        seed=seed,
        plot=plot,
    )
    run_with_progress(recordings, job, summarise, debug)
