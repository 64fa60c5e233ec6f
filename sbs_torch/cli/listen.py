"""``sbs listen``"""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sbs_torch.cli.console import print_line, stderr, stdout, summary_line
from sbs_torch.cli.live import (
    Channels,
    Encoding,
    LiveInputs,
    Mic,
    PcmEncoding,
    Rate,
    is_live,
    live_blocks,
    warn_of_overflow,
    with_mic,
)
from sbs_torch.cli.options import Debug, Device, Plot
from sbs_torch.cli.pitch_line import PitchLine
from sbs_torch.cli.running import BatchSeconds, Pace, Shard, Workers, run_job
from sbs_torch.io.files import AUDIO_SUFFIXES, find_inputs

if TYPE_CHECKING:
    from sbs_torch.io.audio.live import Overflow
    from sbs_torch.io.exports.midi_port import MidiPort
    from sbs_torch.pipelines.listen.job import Audience
    from sbs_torch.pipelines.listen.listener import NoteEvent


def listen(
    inputs: LiveInputs = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Folder for X.notes.csv and X.mid."),
    ] = None,
    mic: Mic = False,
    rate: Rate = 16000,
    encoding: PcmEncoding = Encoding.s16le,
    channels: Channels = 1,
    latency: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="How long a note may be held back to be surer of it: "
            "from 0.06 to 0.5, and 0.24 unless given.",
        ),
    ] = None,
    as_json: Annotated[
        bool | None,
        typer.Option(
            "--json/--no-json",
            help="Print each start and end as a line of JSON. "
            "Unless given, that is done for one input, if not to a terminal.",
        ),
    ] = None,
    midi_port: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Play the notes on this MIDI port, or on a new one."),
    ] = None,
    plot: Plot = False,
    model: Annotated[
        str, typer.Option(metavar="NAME|PATH", help="default, or a model file.")
    ] = "default",
    device: Device = "cpu",
    seed: Annotated[
        int, typer.Option(metavar="N", min=0, help="Changes nothing, as nothing here is random.")
    ] = 0,
    workers: Workers = None,
    batch_seconds: BatchSeconds = None,
    shard: Shard = None,
    debug: Debug = False,
) -> None:
    """Announce the notes of a voice as they are sung, and draw its pitch.

    Example: sbs listen --mic -o out

    Example: sbs listen --mic --midi-port voice --latency 0.12
    """
    inputs = with_mic(inputs, mic)
    live = is_live(inputs)
    if plot and output is None:
        raise typer.BadParameter("--plot needs -o DIR")
    recordings = [] if live else find_inputs(inputs, AUDIO_SUFFIXES)
    alone = len(recordings) < 2
    if midi_port is not None and not alone:
        raise typer.BadParameter("--midi-port plays one input at a time")
    draws = alone and stderr.is_terminal and not stderr.is_dumb_terminal
    if as_json is None:
        as_json = not (draws and stdout.is_terminal) if alone else output is None

    from sbs_torch.io.exports.midi_port import MidiPort
    from sbs_torch.pipelines.listen.job import ListenJob
    from sbs_torch.pipelines.listen.listener import LATENCY

    def report(lost: Overflow) -> None:
        warn_of_overflow(lost)
        if as_json:
            _print_json(event="overflow", time=lost.time, seconds=lost.seconds)

    with ExitStack() as stack:
        audience: list[Audience] = []
        if midi_port is not None:
            port = stack.enter_context(closing(MidiPort(midi_port)))
            print_line(f"playing on the {'new ' * port.is_new}MIDI port {port.name}", stderr)
            audience.append(_Player(port))
        if as_json:
            audience.append(_JsonLines(named=not alone))
        if draws and not (as_json and stdout.is_terminal):
            audience.append(PitchLine(stderr))
        job = ListenJob(LATENCY if latency is None else latency, model, device, plot, audience)
        if live:
            blocks = live_blocks(mic, rate, encoding, channels, report)
            print_line(summary_line(job.live(blocks, rate, output)), stderr)
        elif midi_port is not None:
            print_line(summary_line(job.play(recordings[0], output)), stderr)
        else:
            pace = Pace(workers, batch_seconds, shard)
            run_job(job, recordings, output, pace, debug, streams=as_json, bar=not alone)


class _JsonLines:
    def __init__(self, named: bool) -> None:
        self._named = named

    def tell(self, name: str, events: Sequence[NoteEvent], contour: object) -> None:
        for event in events:
            _print_json(**event._asdict(), recording=name if self._named else None)

    def leave(self) -> None:
        pass


class _Player:
    def __init__(self, port: MidiPort) -> None:
        self._port = port

    def tell(self, name: str, events: Sequence[NoteEvent], contour: object) -> None:
        for event in events:
            if event.event == "start":
                self._port.press(event.midi, event.velocity)
            else:
                self._port.release()

    def leave(self) -> None:
        self._port.release()


def _print_json(**fields: Any) -> None:
    print(json.dumps({key: x for key, x in fields.items() if x is not None}), flush=True)
