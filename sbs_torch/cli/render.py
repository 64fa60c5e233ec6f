"""``sbs render``"""

from pathlib import Path
from typing import Annotated

import typer

from sbs_torch.cli.options import Debug, Output, Part, Plot, Seed, Singer
from sbs_torch.cli.running import BatchSeconds, Pace, Shard, Workers, run_job
from sbs_torch.io.files import SCORE_SUFFIXES, find_inputs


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
    workers: Workers = None,
    batch_seconds: BatchSeconds = None,
    shard: Shard = None,
    debug: Debug = False,
) -> None:
    """Sing a melody in a singer's style, into the contour X.f0.csv and the preview X.wav.

    Example: sbs render song.musicxml --singer ana.json -o out
    """
    recordings = find_inputs(scores, SCORE_SUFFIXES)

    from sbs_torch.pipelines.render import RenderJob

    job = RenderJob(singer, part, bpm, transpose, seed, plot)
    run_job(job, recordings, output, Pace(workers, batch_seconds, shard), debug)
