"""``sbs choir``"""

from pathlib import Path
from typing import Annotated

import typer

from sbs_torch.cli.options import (
    BeatSource,
    Bpm,
    Debug,
    Device,
    Formats,
    Metre,
    Output,
    Plot,
    Seed,
    parse_formats,
    parse_grid,
    split_score,
)
from sbs_torch.cli.running import BatchSeconds, Pace, Shard, Workers, run_job
from sbs_torch.io.files import AUDIO_SUFFIXES, find_inputs


def choir(
    inputs: Annotated[
        list[Path], typer.Argument(metavar="INPUT...", help="Audio files, or their folders.")
    ],
    output: Output,
    parts: Annotated[
        str,
        typer.Option(metavar="LIST", help="Such as SATB, SSA, TTBB, or lead:G3-D5,baritone,bass."),
    ] = "SATB",
    beats: BeatSource = None,
    bpm: Bpm = None,
    meter: Metre = None,
    score: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="MusicXML, MIDI or CSV: follow its parts, and measure them."
        ),
    ] = None,
    formats: Formats = None,
    plot: Plot = False,
    model: Annotated[
        str, typer.Option(metavar="NAME|PATH", help="default, paper, or a model file.")
    ] = "default",
    priors: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Tables learned from your own scores.")
    ] = None,
    device: Device = "cpu",
    seed: Seed = 0,
    workers: Workers = None,
    batch_seconds: BatchSeconds = None,
    shard: Shard = None,
    debug: Debug = False,
) -> None:
    """Transcribe a choir into X.parts.csv and X.mid, and X.musicxml if there are beats.

    With --score, X.intonation.csv and X.intonation.png show how flat or sharp each part was in each
    bar. Neither model draws random numbers.

    Example: sbs choir rehearsal.m4a -o out --parts SSA --bpm 72 --plot

    Example: sbs choir rehearsal.m4a -o out --score motet.musicxml
    """
    extras, grid = parse_formats(formats, plot), parse_grid(beats, bpm)
    if grid == "none" and meter is not None:
        raise typer.BadParameter("a metre needs beats", param_hint="--beats none")
    inputs, score = split_score(inputs, score)
    recordings = find_inputs(inputs, AUDIO_SUFFIXES)

    from sbs_torch.pipelines.choir.job import ChoirJob
    from sbs_torch.pipelines.choir.separator import Separator
    from sbs_torch.pipelines.grids import GridChoice

    separator = Separator(parts, model, priors, device, meter, score)
    job = ChoirJob(separator, GridChoice(grid, bpm), extras)
    run_job(job, recordings, output, Pace(workers, batch_seconds, shard), debug)
