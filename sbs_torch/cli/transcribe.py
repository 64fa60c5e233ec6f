"""``sbs transcribe``"""

from typing import Annotated

import typer

from sbs_torch.cli.options import (
    Accompaniment,
    BeatSource,
    Bpm,
    Debug,
    Device,
    Metre,
    Model,
    Output,
    Plot,
    Seed,
    Singer,
    Singing,
    SoloFormats,
    Tracker,
    parse_formats,
    parse_grid,
)
from sbs_torch.cli.running import BatchSeconds, Pace, Shard, Workers, run_job
from sbs_torch.io.files import AUDIO_SUFFIXES, find_inputs, table_suffixes


def transcribe(
    inputs: Singing,
    output: Output,
    beats: BeatSource = None,
    bpm: Bpm = None,
    meter: Metre = None,
    formats: SoloFormats = None,
    plot: Plot = False,
    pitch_bends: Annotated[
        bool, typer.Option("--pitch-bends", help="Bend each MIDI note along the F0 as it was sung.")
    ] = False,
    accompaniment: Accompaniment = "auto",
    model: Model = "default",
    singer: Singer = None,
    tracker: Tracker = None,
    device: Device = "cpu",
    seed: Seed = 0,
    workers: Workers = None,
    batch_seconds: BatchSeconds = None,
    shard: Shard = None,
    debug: Debug = False,
) -> None:
    """Transcribe one singer, alone or in a song, into X.notes.csv and X.mid.

    Repeat a command to resume it: finished recordings are passed over.

    Example: sbs transcribe takes/ -o out --plot

    Example: sbs transcribe song.m4a -o out --format musicxml,svg
    """
    extras, grid = parse_formats(formats, plot, "f0"), parse_grid(beats, bpm)
    if grid == "none" and (meter is not None or extras & {"musicxml", "svg"}):
        raise typer.BadParameter("a score or a metre needs beats", param_hint="--beats none")
    recordings = find_inputs(inputs, AUDIO_SUFFIXES, table_suffixes("f0"))

    from sbs_torch.pipelines.grids import GridChoice
    from sbs_torch.pipelines.transcribe.job import TranscribeJob
    from sbs_torch.pipelines.transcribe.transcriber import Transcriber

    transcriber = Transcriber(
        model, tracker.value if tracker else None, device, seed, singer, accompaniment, meter
    )
    job = TranscribeJob(transcriber, GridChoice(grid, bpm), extras, pitch_bends)
    run_job(job, recordings, output, Pace(workers, batch_seconds, shard), debug)
