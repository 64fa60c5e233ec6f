"""``sbs follow``"""

from __future__ import annotations

import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sbs_torch.cli.console import print_line, stderr, summary_line
from sbs_torch.cli.live import (
    Channels,
    Encoding,
    LiveInputs,
    Mic,
    PcmEncoding,
    Rate,
    is_live,
    live_blocks,
    with_mic,
)
from sbs_torch.cli.options import Debug, Device, Part, Plot, ScoreFile, Seed, split_score
from sbs_torch.cli.running import BatchSeconds, Pace, Shard, Workers, run_job
from sbs_torch.io.files import AUDIO_SUFFIXES, find_inputs

if TYPE_CHECKING:
    from sbs_torch.pipelines.follow.follower import Position


class Performer(StrEnum):
    auto = "auto"
    voice = "voice"
    instruments = "instruments"


def follow(
    inputs: LiveInputs = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Folder for X.follow.csv.")
    ] = None,
    score: ScoreFile = None,
    part: Part = None,
    performer: Annotated[
        Performer,
        typer.Option(help="One voice on the score's top line, or whatever plays all its notes."),
    ] = Performer.auto,
    mic: Mic = False,
    rate: Rate = 16000,
    encoding: PcmEncoding = Encoding.s16le,
    channels: Channels = 1,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print each report as a line of JSON.")
    ] = False,
    plot: Plot = False,
    model: Annotated[
        str,
        typer.Option(metavar="NAME|PATH", help="default, paper, paper-static, or a model file."),
    ] = "default",
    device: Device = "cpu",
    seed: Seed = 0,
    workers: Workers = None,
    batch_seconds: BatchSeconds = None,
    shard: Shard = None,
    debug: Debug = False,
) -> None:
    """Follow a performance through its score, showing bar, beat, tempo and key as it goes.

    Example: sbs follow take.wav --score piece.musicxml -o out --plot

    Example: sbs follow --mic --score piece.mid --json
    """
    inputs, score = split_score(with_mic(inputs, mic), score)
    live = is_live(inputs)
    if live and score is None:
        raise typer.BadParameter("live audio needs --score")
    if plot and output is None:
        raise typer.BadParameter("--plot needs -o DIR")
    recordings = [] if live else find_inputs(inputs, AUDIO_SUFFIXES)

    from sbs_torch.pipelines.follow.job import FollowJob

    alone = len(recordings) < 2
    show = _print_json if as_json else _show if alone and stderr.is_terminal else None
    job = FollowJob(score, part, performer.value, model, device, seed, plot, show)
    if score is not None and live:
        blocks = live_blocks(mic, rate, encoding, channels)
        print_line(summary_line(job.live(score, blocks, rate, output)), stderr)
    else:
        pace = Pace(workers, batch_seconds, shard)
        run_job(job, recordings, output, pace, debug, streams=as_json, bar=not alone)


def _print_json(position: Position | None) -> None:
    if position is not None:
        from sbs_torch.pipelines.follow.follower import as_row

        row = {
            key: round(x, 4) if isinstance(x, float) else x for key, x in as_row(position).items()
        }
        print(json.dumps(row), flush=True)


def _show(position: Position | None) -> None:
    """Rewrite one line of the terminal, or clear it."""
    line = ""
    if position is not None and position.quarter < 0:
        line = f"{position.time:7.1f} s   waiting for the first note"
    elif position is not None and position.lost:
        line = f"{position.time:7.1f} s   lost, and searching the score"
    elif position is not None:
        time, _, bpm, confidence, bar, beat = position
        place = f"bar {bar:3}  beat {int(beat)}"
        line = f"{time:7.1f} s   {place}   {bpm:3.0f} BPM   {confidence:4.0%} sure"
        if abs(position.transposition) >= 0.5:
            line += f"   {position.transposition:+.1f} semitones"
    print(f"\r{line:72}\r", end="", file=sys.stderr, flush=True)
