"""What a GPU would be asked to do, counted without one. These are counts, and not times."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from benchmarks.common import Options
from benchmarks.tally import Tally, on_meta_tensors, on_pretended_device
from sbs_torch._buckets import usual_seconds
from sbs_torch._values import HOP, SAMPLE_RATE
from sbs_torch.ops import HMM, BeatSegmental, SemiMarkov
from sbs_torch.ops.backends.reference._sweep import rehearsal
from sbs_torch.pipelines.sources import read_source
from sbs_torch.pipelines.transcribe.take import Take
from sbs_torch.pipelines.transcribe.transcriber import Transcriber

SECONDS, SONGS, ARCH = 240, 64, 80
BATCH_SECONDS = usual_seconds(torch.device("cuda"))
IN_A_BATCH = int(BATCH_SECONDS // (SECONDS + HOP))
"""As the runner forms them. One such batch is counted, and stands for all."""


def passes(options: Options) -> None:
    """Launches, waits, programs, steps and registers of the default models' chains on a GPU."""
    chains: dict[str, Callable[[int], Any]] = {
        "Contour: `HMM.viterbi`, K 240": lambda n: _dense(2 * n, 6000, 240).viterbi(),
        "Notes: `SemiMarkov.marginals`, K 56, D 20": lambda n: _notes(
            2 * n, 12_000, 56, 20
        ).marginals(differentiable=False),
        "Their path: `SemiMarkov.viterbi`, D 4": lambda n: _notes(2 * n, 12_000, 56, 4).viterbi(),
        "Grid: `BeatSegmental.marginals`, K 36, W 9": _grid,
    }
    rows: dict[str, Callable[[], Any]] = {
        f"{label}; {_songs(count)}": partial(run, count)
        for label, run in chains.items()
        for count in (1, SONGS)
    }
    rows["Dense `HMM`, K 360, T 2000, with its gradient; one item"] = lambda: (
        _dense(1, 2000, 360).log_partition().sum().backward()
    )
    rows["Training: `SemiMarkov.log_prob`, K 37, T 400, with its gradient; nine items"] = _training
    tallies = {}
    for label, work in rows.items():
        with on_meta_tensors() as tallies[label]:
            work()
    _print(tallies)


def songs(options: Options) -> None:
    """The same of whole transcriptions, of one four-minute song and of 64."""
    name = min(options.folder("songs").glob("*.ogg"))
    audio = read_source(name, None, torch.device("cpu"))
    assert isinstance(audio, Tensor)
    samples = SECONDS * SAMPLE_RATE
    audio = audio.repeat(1, -(-samples // audio.shape[1]))[:, :samples].contiguous()
    (first,) = Transcriber(options.model).many([Take(audio, "auto")])
    track, beats = first.track, first.beats
    assert SONGS % IN_A_BATCH == 0
    rows: dict[str, dict[str, Tally]] = {}
    for count, size in ((1, 1), (SONGS, IN_A_BATCH)):
        with on_pretended_device():
            transcriber = Transcriber(options.model, device="cuda")
        for kind, signal, grids in (
            ("Audio", audio, {"in free time": None, "on given beats": beats}),
            ("An F0 table", track, {"on given beats": beats}),
        ):
            with _rehearsed() as hearing:
                heard = transcriber.ear.hear([signal] * size, BATCH_SECONDS)
            for label, grid in grids.items():
                with (
                    mock.patch.object(transcriber.ear, "hear", return_value=heard),
                    _rehearsed() as writing,
                ):
                    transcriber.many([Take(signal, grid)] * size, BATCH_SECONDS)
                whole = sum([hearing + writing] * (count // size), Tally())
                rows.setdefault(f"{kind} {label}", {})[_songs(count)] = whole
    _print({f"{label}; {count}": x for label, own in rows.items() for count, x in own.items()})


@contextmanager
def _rehearsed() -> Iterator[Tally]:
    """The reference back end cuts real scores as the kernels do, and finds what must be mended."""
    with rehearsal() as sweeps, on_pretended_device("reference") as tally:
        yield tally
    tally.mending = sum(sweep.mending for sweep in sweeps)


def _blank(*shape: int) -> Tensor:
    return torch.empty(shape, device="meta", requires_grad=True)


def _indices(*shape: int) -> Tensor:
    return torch.empty(shape, device="meta", dtype=torch.long)


def _dense(batch: int, frames: int, states: int) -> HMM:
    return HMM(_blank(batch, frames, states), _blank(states, states), None, _indices(batch))


def _notes(batch: int, frames: int, states: int, longest: int) -> SemiMarkov:
    emission, start, end = (_blank(batch, frames, states) for _ in range(3))
    tables = _blank(longest, states), _blank(batch, states, states)
    return SemiMarkov(
        emission, *tables, None, _indices(batch), start=start, end=end, tail=_blank(states)
    )


def _grid(batch: int, cells: int = 8 * SECONDS, states: int = 36) -> Any:
    return BeatSegmental(
        _blank(batch, 100 * SECONDS, states),
        _indices(batch, cells + 1),
        _blank(states, states),
        _blank(batch, cells + 1, 9),
        None,
        _indices(batch),
        cell=_blank(batch, cells, states),
        change=_blank(batch, cells + 1, 9),
    ).marginals(differentiable=False)


def _training() -> None:
    _notes(9, 400, 37, 20).log_prob((_indices(9, 400), _indices(9, 400))).sum().backward()


def _songs(count: int) -> str:
    return "one song" if count == 1 else f"{count} songs"


def _print(rows: Mapping[str, Tally]) -> None:
    from compile_cuda import compile_for, resources

    compile_for(ARCH)
    usage: dict[str, tuple[int, int]] = {}
    header = "Work", "Launches", "Waits", "Programs in flight", "Steps in sequence", "Registers"
    print(f"\n| {' | '.join(header)} | Spilled bytes |\n|{'---|' * 7}")
    for label, tally in rows.items():
        binaries = {
            (made := compile()).hash: made for compile in {x.compile for x in tally.kernels}
        }
        usage |= {key: resources(binary) for key, binary in binaries.items() if key not in usage}
        registers, spilled = map(max, zip(*(usage[key] for key in binaries), strict=True))
        steps = sum(kernel.steps for kernel in tally.kernels)
        programs = round(sum(kernel.programs * kernel.steps for kernel in tally.kernels) / steps)
        figures = (
            tally.launches,
            tally.waits.total(),
            programs,
            steps + tally.mending,
            registers,
            spilled,
        )
        print(f"| {label} | {' | '.join(f'{figure:,}' for figure in figures)} |", flush=True)


TABLES = (passes, songs)
