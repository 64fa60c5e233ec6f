"""Compile every Triton kernel for sm_80 and sm_90 at the models' shapes. Needs no GPU.

    python scripts/compile_cuda.py [--only TEXT ...] [--arch 80 90] [--float64] [--kernels]

Each pass is called as the library calls it, with a stand-in driver that names the target and starts
nothing. Fails if a kernel spills registers, needs more shared memory than the target has, or
compiles again for another length, batch size or alignment.
"""

import argparse
import importlib
import os
import re
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from sbs_torch.ops import HMM, Banded, BeatSegmental, SemiMarkov
from sbs_torch.ops.backends import _chunks

SHARED_LIMIT = {80: 163 * 1024, 90: 227 * 1024}
"""Bytes for one block of threads."""


def hmm(states: int, emission: Callable, *, varying: bool = False, band: int = 0) -> Any:
    scores = emission(states)
    batch, frames, _ = scores.shape
    table = scores.new_zeros(*([batch, frames - 1] if varying else []), states, band or states)
    return "hmm", HMM(scores, Banded(table, 0) if band else table)._lattice


def semi_markov(states: int, longest: int, emission: Callable, *, whole: bool = False) -> Any:
    scores = emission(states)
    duration, transition = scores.new_zeros(longest, states), scores.new_zeros(states, states)
    segment = duration.expand(scores.shape[1], -1, -1) if whole else None
    chain = SemiMarkov(scores, duration, transition, tail=duration[0], segment=segment)
    return "semi_markov", chain._lattice


def beat(states: int, width: int, emission: Callable) -> Any:
    scores = emission(states)
    grid, transition = torch.arange(scores.shape[1] + 1), scores.new_zeros(states, states)
    shift = scores.new_zeros(width)
    return "beat_segmental", BeatSegmental(scores, grid, transition, shift)._lattice


SHAPES: dict[str, Callable] = {
    "contour: K 240": partial(hmm, 240),
    **{
        f"free time: K {k}, D {d}": partial(semi_markov, k, d)
        for k in (30, 64, 128, 130)
        for d in (4, 20)
    },
    **{f"grid: K {k}, W {w}": partial(beat, k, w) for k in (21, 45) for w in (7, 9)},
    "beat search: K 45, D 117": partial(semi_markov, 45, 117),
    "whole segments: K 16, D 20": partial(semi_markov, 16, 20, whole=True),
    "choir and rhythm: time-varying K 40": partial(hmm, 40, varying=True),
    "choir rests: K 2": partial(hmm, 2),
    "aligner: time-varying K 600, band 11": partial(hmm, 600, varying=True, band=11),
    "written pitch: K 120": partial(hmm, 120),
    **{f"intended: time-varying K {k}": partial(hmm, k, varying=True) for k in (5, 11, 132)},
    **{f"benchmark: HMM K {k}": partial(hmm, k) for k in (64, 360)},
    **{f"benchmark: K {k}, D 50": partial(semi_markov, k, 50) for k in (48, 360)},
}
"""A shape stands for all whose states, durations and shifts round up to the same powers of two."""


def compile_for(arch: int) -> None:
    """Installs a stand-in for the driver, which names the target and can start nothing."""
    driver = mock.Mock(spec=["get_current_device", "get_current_stream", "get_current_target"])
    driver.get_current_device.return_value = arch  # Triton keeps one cache per device
    driver.get_current_target.return_value = GPUTarget("cuda", arch, 32)
    triton.runtime.driver.set_active(driver)


def compiled(structure: str, lattice: Any, arch: int) -> list[Any]:
    """The binaries of the sum, max, backward, Viterbi, sampling and two second-order passes."""
    compile_for(arch)
    binaries = []

    def compile_only(kernel: Any, grid: Any) -> Callable:
        return lambda *arguments, **options: binaries.append(
            kernel.warmup(*arguments, grid=grid, **options)
        )

    passes = importlib.import_module(f"sbs_torch.ops.backends.cuda.{structure}")
    with mock.patch.object(triton.JITFunction, "__getitem__", compile_only), _chunks.forced(2):
        _, messages = passes.forward(lattice, False)
        passes.forward(lattice, True)
        passes.backward(lattice, messages)
        passes.trace(lattice, messages, None)
        passes.trace(lattice, messages, messages.new_zeros(lattice.path_shape()))
        passes.curvature(
            lattice, messages, lattice, passes.slope(lattice, messages, lattice)[1], None
        )
    return list({binary.hash: binary for binary in binaries}.values())


def resources(binary: Any) -> tuple[int, int]:
    """A thread's registers, and its bytes of stack, which is where registers spill."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
        usage = subprocess.check_output([tool, "--dump-resource-usage", file.name], text=True)
    ((registers, stack),) = re.findall(r"REG:(\d+) STACK:(\d+)", usage)
    return int(registers), int(stack)


def check(label: str, arch: int, dtype: torch.dtype, *, each: bool) -> bool:
    """Prints the shape's row, or one for ``each`` kernel, and says whether any spills."""

    def at(batch: int, frames: int, offset: int = 0) -> list[Any]:
        def emission(states: int) -> torch.Tensor:
            memory = torch.zeros(offset + batch * frames * states, dtype=dtype)
            return memory[offset:].view(batch, frames, states)

        structure, lattice = SHAPES[label](emission)
        return compiled(structure, lattice, arch)

    binaries = at(2, 7)
    names, hashes = {binary.name for binary in binaries}, {binary.hash for binary in binaries}
    for sizes in [(1, 1), (1, 2), (16, 32), (3, 17, 1)]:
        # With two frames even time-varying transitions are one table, which has a further kernel.
        if {binary.hash for binary in at(*sizes) if binary.name in names} - hashes:
            raise SystemExit(f"{label}: compiled again for {sizes[0]} items of {sizes[1]} frames")
    shared = max(binary.metadata.shared for binary in binaries)
    if shared > SHARED_LIMIT[arch]:
        raise SystemExit(f"{label}: {shared} bytes of shared memory do not fit sm_{arch}")
    if any("ld.global.nc" in binary.asm["ptx"] for binary in binaries):
        raise SystemExit(f"{label}: a load goes through the read-only cache, which barriers miss")
    used = [(binary.metadata.shared, *resources(binary)) for binary in binaries]
    rows = [(len(binaries), *map(max, zip(*used, strict=True)))]
    if each:
        rows = [(binary.name, *figures) for binary, figures in zip(binaries, used, strict=True)]
    for row in rows:
        print(f"| {label} | sm_{arch} | {' | '.join(map(str, row))} |", flush=True)
    return any(stack for _, _, stack in used)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", default=[""], help="shapes whose label has this text")
    parser.add_argument("--arch", nargs="+", type=int, choices=SHARED_LIMIT, default=[80, 90])
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--kernels", action="store_true", help="a row for each kernel")
    options = parser.parse_args()
    labels = [label for label in SHAPES if any(text in label for text in options.only)]
    if not labels:
        parser.error(f"--only matches none of {list(SHAPES)}")
    if os.environ.get("TRITON_INTERPRET") == "1":
        parser.error("unset TRITON_INTERPRET: the interpreter compiles nothing")
    print(f"Triton {triton.__version__}; the largest figure among each row's kernels.\n")
    print("| Shape | Target | Kernels | Shared bytes | Registers | Spilled bytes |")
    print("|---" * 6 + "|")
    dtype = torch.float64 if options.float64 else torch.float32
    spilling = [
        f"{label} on sm_{arch}"
        for label in labels
        for arch in options.arch
        if check(label, arch, dtype, each=options.kernels)
    ]
    if spilling:
        raise SystemExit(f"registers spill for {'; '.join(spilling)}")


if __name__ == "__main__":
    main()
