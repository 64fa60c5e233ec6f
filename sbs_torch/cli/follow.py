"""``sbs follow``"""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable
from contextlib import suppress
from enum import StrEnum
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sbs_torch.cli.console import listed, print_line, show_progress, stderr
from sbs_torch.cli.options import Debug, Device, Part, Plot, ScoreFile, Seed, split_score
from sbs_torch.io.files import AUDIO_SUFFIXES, Recording, find_inputs, recording_name
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.pipelines.batch import run_batch

if TYPE_CHECKING:
    from sbs_torch.pipelines.follow import Position


class Encoding(StrEnum):
    s16le = "s16le"
    s32le = "s32le"
    f32le = "f32le"


def follow(
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[INPUT...]", help="Audio files or folders, or - for raw PCM on standard input."
        ),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Folder for X.follow.csv.")
    ] = None,
    score: ScoreFile = None,
    part: Part = None,
    mic: Annotated[
        bool, typer.Option("--mic", help="Listen to the microphone until Ctrl-C.")
    ] = False,
    rate: Annotated[int, typer.Option(metavar="HZ", help="Of raw PCM or the microphone.")] = 16000,
    encoding: Annotated[Encoding, typer.Option(help="Of raw PCM.")] = Encoding.s16le,
    channels: Annotated[int, typer.Option(metavar="N", min=1, max=32, help="Of raw PCM.")] = 1,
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
    debug: Debug = False,
) -> None:
    """Follow a performance through its score, showing bar, beat and tempo as it goes.

    Example: sbs follow take.wav --score piece.musicxml -o out --plot

    Example: sbs follow --mic --score piece.mid --json
    """
    inputs, score = split_score([*(inputs or []), *[Path("-")] * mic], score)
    live = Path("-") in inputs
    if not inputs or (live and len(inputs) > 1):
        raise typer.BadParameter("give audio files, or - alone, or --mic alone")
    if live and score is None:
        raise typer.BadParameter("live audio needs --score")
    if plot and output is None:
        raise typer.BadParameter("--plot needs -o DIR")
    recordings = [] if live else find_inputs(inputs, AUDIO_SUFFIXES)
    folder = None if output is None else OutputFolder(output, [r.path for r in recordings])

    from sbs_torch.io.audio.live import microphone_blocks, pcm_blocks
    from sbs_torch.io.audio.recordings import stream_audio
    from sbs_torch.pipelines.follow import Follower
    from sbs_torch.pipelines.follow_log import FollowLog
    from sbs_torch.pipelines.sources import score_for

    def run(name: str, written: Path, blocks: Iterable[Any], rate: int) -> str:
        log = FollowLog(folder, name, plot)
        follower = Follower(written, rate, part=part, model=model, device=device, seed=seed)
        with suppress(*[KeyboardInterrupt] * live):  # which is how a live run ends
            log.follow(follower, blocks, _print_json if as_json else _show)
        _show(None)
        files, last = log.write(), log.last
        reached = f"reached bar {last.bar} of" if last and last.quarter >= 0 else "heard nothing of"
        return f"{reached} {written.name}" + (f" -> {listed(files)}" if files else "")

    def job(recording: Recording) -> str:
        blocks, written = stream_audio(recording.path), score_for(recording.path, score)
        first, own_rate = next(blocks)
        samples = chain([first], (block for block, _ in blocks))
        small = (block[at : at + 2**14] for block in samples for at in range(0, len(block), 2**14))
        return run(recording.name, written, small, own_rate)

    if score is not None and live:
        stdin: Any = sys.stdin.buffer
        blocks = microphone_blocks(rate) if mic else pcm_blocks(stdin, encoding, channels)
        print_line(run(recording_name(score), score, blocks, rate), stderr)
    else:
        show_progress(
            run_batch(recordings, job), len(recordings), str, debug, quiet=as_json, bar=False
        )


def _print_json(position: Position) -> None:
    print(json.dumps({key: round(x, 4) for key, x in position._asdict().items()}), flush=True)


def _show(position: Position | None) -> None:
    """Rewrite one line of the terminal, or clear it."""
    if not stderr.is_terminal:
        return
    line = ""
    if position is not None and position.quarter < 0:
        line = f"{position.time:7.1f} s   waiting for the first note"
    elif position is not None:
        time, _, bpm, confidence, bar, beat = position
        place = f"bar {bar:3}  beat {int(beat)}"
        line = f"{time:7.1f} s   {place}   {bpm:3.0f} BPM   {confidence:4.0%} sure"
    print(f"\r{line:60}\r", end="", file=sys.stderr, flush=True)
