"""The inputs of the commands that take live audio: files, a pipe, or the microphone."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sbs_torch.cli.console import print_warning

if TYPE_CHECKING:
    import numpy as np

    from sbs_torch.io.audio.live import Overflow


class Encoding(StrEnum):
    s16le = "s16le"
    s32le = "s32le"
    f32le = "f32le"


LiveInputs = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="[INPUT...]", help="Audio files or folders, or - for raw PCM on standard input."
    ),
]
Mic = Annotated[bool, typer.Option("--mic", help="Listen to the microphone until Ctrl-C.")]
Rate = Annotated[int, typer.Option("--rate", metavar="HZ", help="Of raw PCM or the microphone.")]
PcmEncoding = Annotated[Encoding, typer.Option("--encoding", help="Of raw PCM.")]
Channels = Annotated[
    int, typer.Option("--channels", metavar="N", min=1, max=32, help="Of raw PCM.")
]


def with_mic(inputs: list[Path] | None, mic: bool) -> list[Path]:
    """The inputs, among which the microphone counts as "-"."""
    return [*(inputs or []), *[Path("-")] * mic]


def is_live(inputs: list[Path]) -> bool:
    if not inputs or (Path("-") in inputs and len(inputs) > 1):
        raise typer.BadParameter("give audio files, or - alone, or --mic alone")
    return Path("-") in inputs


def warn_of_overflow(lost: Overflow) -> None:
    print_warning(
        f"the microphone's buffer overflowed at {lost.time:.2f} s; "
        f"the {lost.seconds:.2f} s that were lost count as silence"
    )


def live_blocks(
    mic: bool,
    rate: int,
    encoding: Encoding,
    channels: int,
    report: Callable[[Overflow], None] = warn_of_overflow,
) -> Iterator[np.ndarray]:
    from sbs_torch.io.audio.live import microphone_blocks, pcm_blocks

    if mic:
        return microphone_blocks(rate, report)
    stdin: Any = sys.stdin.buffer
    if stdin.isatty():
        raise typer.BadParameter("- reads raw PCM from a pipe; for the microphone, give --mic")
    return pcm_blocks(stdin, encoding, channels)
