"""``sbs align``"""

from typing import Annotated

import typer

from sbs_torch.cli.options import (
    Accompaniment,
    Debug,
    Device,
    Output,
    Part,
    Plot,
    ScoreFile,
    Seed,
    Singing,
    Tracker,
    formats_among,
    split_score,
)
from sbs_torch.cli.running import BatchSeconds, Pace, Shard, Workers, run_job
from sbs_torch.io.files import AUDIO_SUFFIXES, find_inputs, table_suffixes

_FORMATS = ("csv", "textgrid", "midi", "ultrastar", "diffsinger")


def align(
    inputs: Singing,
    output: Output,
    score: ScoreFile = None,
    part: Part = None,
    verses: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=20, help="How often the score is sung; else heard."),
    ] = None,
    formats: Annotated[
        list[str] | None,
        typer.Option(
            "--format", metavar="FORMAT,...", help=f"With the words: {', '.join(_FORMATS[1:])}."
        ),
    ] = None,
    plot: Plot = False,
    accompaniment: Accompaniment = "auto",
    model: Annotated[
        str, typer.Option(metavar="NAME|PATH", help="default, paper, or the file of a note model.")
    ] = "default",
    shared: Annotated[
        bool, typer.Option("--shared", help="With paper: one zeta, omega and shift for all notes.")
    ] = False,
    tracker: Tracker = None,
    device: Device = "cpu",
    seed: Seed = 0,
    workers: Workers = None,
    batch_seconds: BatchSeconds = None,
    shard: Shard = None,
    debug: Debug = False,
) -> None:
    """Align singing to its score and measure each note, into X.aligned.csv.

    Neither model draws random numbers.

    Example: sbs align take.wav --score song.musicxml --part soprano -o out --plot
    """
    chosen = formats_among(_FORMATS, formats, plot)
    inputs, score = split_score(inputs, score)
    recordings = find_inputs(inputs, AUDIO_SUFFIXES, table_suffixes("f0"))

    from sbs_torch.pipelines.align.aligner import Aligner
    from sbs_torch.pipelines.align.job import AlignJob

    aligner = Aligner(model, tracker.value if tracker else None, device, shared, accompaniment)
    job = AlignJob(aligner, score, part, chosen, verses)
    run_job(job, recordings, output, Pace(workers, batch_seconds, shard), debug)
