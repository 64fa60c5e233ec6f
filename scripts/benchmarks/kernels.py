"""The kernels against their peers and the arithmetic peak, and at ten times the size."""

import time
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.testing import assert_close

from benchmarks.common import Options
from sbs_torch.ops import HMM, Banded, BeatSegmental, SemiMarkov

Run = Callable[[], Any]


def timed(
    run: Run, budget: float = 1.5, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Any]:
    """The fastest of the runs that fit in the budget, and the answer. Only a slow one runs once."""
    times: list[float] = []
    while sum(times[1:]) < budget and sum(times) < 10 * budget:
        start = clock()
        answer = run()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(clock() - start)
    return min(times), answer


def compare(work: str, ours: Run, peers: dict[str, Run]) -> None:
    ours()  # which may have to compile
    mine, answer = timed(ours)
    for name, peer in peers.items():
        theirs, expected = timed(peer)
        assert_close(answer, expected, atol=5e-3, rtol=1e-4, check_dtype=False, check_device=False)
        times = f"{1e3 * mine:.1f} | {name} {version(name)} | {1e3 * theirs:.0f}"
        print(f"| {work} | {times} | {theirs / mine:.1f}× |", flush=True)


def hmm(device: str, batch: int, frames: int, states: int) -> None:
    import librosa
    from hmmlearn import _hmmc
    from pomegranate.distributions import Exponential
    from pomegranate.hmm import DenseHMM

    emission = torch.randn(batch, frames, states, device=device).log_softmax(2).requires_grad_()
    transition = torch.randn(states, states, device=device).log_softmax(1)
    probability, table = (
        emission.detach().double().exp().cpu().numpy(),
        transition.double().softmax(1).cpu().numpy(),
    )
    by_state, uniform = (
        np.ascontiguousarray(probability.swapaxes(1, 2)),
        np.full(states, 1 / states),
    )
    size = f"B {batch}, T {frames}, K {states}"
    compare(
        f"`HMM.viterbi` ({size})",
        lambda: HMM(emission.detach(), transition).viterbi().states,
        {"librosa": lambda: torch.tensor(librosa.sequence.viterbi(by_state, table).astype(int))},
    )

    def hmmlearn() -> Any:
        """Its scaled recurrences, which are its faster ones."""
        posteriors, moves = [], np.zeros_like(table)
        for item in probability:
            _, forward, scaling = _hmmc.forward_scaling(uniform, table, item)
            backward = _hmmc.backward_scaling(uniform, table, item, scaling)
            moves += _hmmc.compute_scaling_xi_sum(forward, table, backward, item)
            joint = forward * backward
            posteriors.append(joint / joint.sum(1, keepdims=True))
        return torch.tensor(np.array(posteriors)), torch.tensor(moves / batch / frames)

    flat = uniform.astype(np.float32)
    model = DenseHMM(
        [Exponential([1.0]) for _ in range(states)], table.astype(np.float32), flat, flat
    ).to(device)

    def pomegranate() -> Any:
        """In groups of items, since it lays out [B, T, K, K]."""
        groups = emission.detach().split(max(2**28 // (frames * states**2), 1))
        moves, posteriors = zip(
            *(model.forward_backward(emissions=x)[:2] for x in groups), strict=True
        )
        return torch.cat(posteriors).exp(), torch.cat(moves).mean(0) / frames

    def ours() -> Any:
        leaves = emission, transition.detach().requires_grad_()
        posteriors, moves = torch.autograd.grad(HMM(*leaves).log_partition().sum(), leaves)
        return posteriors, moves / batch / frames

    work = f"`HMM` forward and backward, with transition counts ({size})"
    compare(work, ours, {"hmmlearn": hmmlearn, "pomegranate": pomegranate})


def semi_markov_gradient(device: str, batch: int, frames: int, longest: int, states: int) -> None:
    from flash_semicrf.streaming import semi_crf_streaming_forward

    shapes = (batch, frames, states), (longest, states), (states, states)
    emission, duration, transition = leaves = [
        torch.randn(s, device=device, requires_grad=True) for s in shapes
    ]

    def ours() -> Any:
        # The peer's first segment follows a transition from any state.
        total = SemiMarkov(emission, duration, transition, transition.logsumexp(0)).log_partition()
        return total, torch.autograd.grad(total.sum(), leaves)

    def peer() -> Any:
        sums = torch.nn.functional.pad(emission.double().cumsum(1), (0, 0, 1, 0))
        lengths = torch.full((batch,), frames, device=device)
        total = semi_crf_streaming_forward(sums, transition, duration, lengths, longest)
        return total, torch.autograd.grad(total.sum(), leaves)

    size = f"B {batch}, T {frames}, D {longest}, K {states}"
    compare(f"`SemiMarkov` forward and backward ({size})", ours, {"flash-semicrf": peer})


def semi_markov_marginals(device: str, batch: int, frames: int, longest: int, states: int) -> None:
    import torch_struct

    shapes = (batch, frames, states), (longest, states), (states, states)
    emission, duration, transition = (torch.randn(s, device=device) for s in shapes)
    # The peer's edge [b, start, length, to, from] scores a whole segment.
    sums = torch.nn.functional.pad(emission.cumsum(1), (0, 0, 1, 0))
    end = torch.arange(frames, device=device)[:, None] + torch.arange(longest + 1, device=device)
    segment = (
        sums[:, end.clamp(max=frames)]
        - sums[:, :-1, None]
        + torch.nn.functional.pad(duration, (0, 0, 1, 0))
    )
    edges = segment[..., None] + transition.T
    compare(
        f"`SemiMarkov` marginals (B {batch}, T {frames}, D {longest}, K {states})",
        lambda: (
            SemiMarkov(emission, duration, transition, transition.logsumexp(0)).marginals().starts
        ),
        {
            "torch-struct": lambda: (
                torch_struct.SemiMarkov()
                .marginals(edges.clone().requires_grad_())
                .sum((2, 4))
                .detach()
            )
        },
    )


def peers(options: Options) -> None:
    """Against other libraries, after checking that the answers agree."""
    device = options.device
    torch.manual_seed(0)
    print("\n| Work | Ours, ms | Peer | Its ms | Ratio |\n|---|---|---|---|---|")
    hmm(device, 32, 2000, 64)
    hmm(device, 8, 2000, 360)
    semi_markov_gradient(device, 4, 1000, 50, 48)
    semi_markov_marginals(device, 4, 128, 8, 16)


def workload(name: str, device: str, batch: int, frames: int) -> tuple[Run, float]:
    """A pass, and the additions, multiplications and comparisons of its recurrences."""

    def scores(*shape: int) -> Tensor:
        return torch.randn(shape, device=device)

    if name.startswith("HMM"):
        chain, steps = HMM(scores(batch, frames, 64), scores(64, 64)), batch * frames * 64 * 64
        return (chain.viterbi, 2 * steps) if "Viterbi" in name else (chain.marginals, 6 * steps)
    if name.startswith("SemiMarkov"):
        segments = SemiMarkov(scores(batch, frames, 48), scores(50, 48), scores(48, 48))
        return segments.marginals, batch * frames * 48 * (6 * 48 + 14 * 50)
    boundaries = torch.arange(0, frames + 1, 10, device=device)
    grid = BeatSegmental(scores(batch, frames, 32), boundaries, scores(32, 32), scores(11))
    return grid.marginals, batch * frames / 10 * 32 * 11 * (6 * 32 + 14 * 11)


def peak_megabytes(device: str) -> float:
    if device == "cpu":  # getrusage would begin at the peak of the process that started this one
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return torch.cuda.max_memory_allocated() / 2**20


def measured(name: str, device: str, batch: int, frames: int) -> tuple[float, float, float]:
    """Seconds, operations, and megabytes of peak memory above that of a tiny run."""
    workload(name, device, 2, 20)[0]()
    before = peak_megabytes(device)
    run, operations = workload(name, device, batch, frames)
    run()
    used = peak_megabytes(device) - before
    return timed(run, 0.5)[0], operations, used


def scaling(options: Options) -> None:
    """The share of the arithmetic peak, and time and memory at ten times the size."""
    device = options.device
    dtype = torch.float64 if device == "cpu" else torch.float32
    matrix = torch.randn(1536, 1536, dtype=dtype, device=device)
    products = [lambda: matrix @ matrix] + [lambda: matrix.numpy() @ matrix.numpy()] * (
        device == "cpu"
    )
    peak = 2 * 1536**3 / min(timed(product)[0] for product in products)
    print(f"\nArithmetic peak, by the fastest {dtype} matrix product: {peak / 1e9:.0f} GFLOP/s\n")
    print("| Kernel | Share of peak | B 4, T 4000 | T × 10 | B × 10 |\n|---|---|---|---|---|")
    for name in ("HMM Viterbi", "HMM marginals", "SemiMarkov marginals", "BeatSegmental marginals"):
        results = []
        for size in ((4, 4000), (4, 40_000), (40, 4000)):
            with get_context("spawn").Pool(1) as pool:
                results.append(pool.apply(measured, (name, device, *size)))
        cells = " | ".join(f"{1e3 * seconds:.0f} ms, {used:.0f} MB" for seconds, _, used in results)
        print(f"| {name} | {results[2][1] / results[2][0] / peak:.0%} | {cells} |", flush=True)


def trained(name: str, device: str, batch: int, frames: int) -> dict[str, Run]:
    """A training step for each kind of loss, with a gradient for every potential."""
    leaves: list[Tensor] = []

    def scores(*shape: int) -> Tensor:
        leaves.append(torch.randn(shape, device=device, requires_grad=True))
        return leaves[-1]

    kind, states = name.split(",")[0], int(name.rpartition("K ")[2])
    emission = scores(batch, frames, states)
    if kind == "SemiMarkov":
        build: Run = partial(SemiMarkov, emission, scores(50, states), scores(states, states))
    elif kind == "BeatSegmental":
        grid = torch.arange(0, frames + 1, 10, device=device)
        build = partial(BeatSegmental, emission, grid, scores(states, states), scores(11))
    elif "band" in name:
        build = partial(HMM, emission, Banded(scores(states, 11), -5))
    else:
        build = partial(
            HMM, emission, scores(*[1, frames - 1] * ("shared" in name), states, states)
        )

    def marginals() -> Tensor:
        found = build().marginals(differentiable=True)
        return (found if isinstance(found, Tensor) else found.states).square()

    losses = {
        "plain": lambda: build().log_partition(),
        "marginals": marginals,
        "entropy": lambda: build().entropy(),
    }
    return {
        kind: partial(lambda loss: torch.autograd.grad(loss().sum(), leaves), loss)
        for kind, loss in losses.items()
    }


def step_memory(name: str, device: str, batch: int, frames: int, loss: str) -> float:
    trained(name, device, 2, 20)[loss]()
    run = trained(name, device, batch, frames)[loss]
    before = peak_megabytes(device)
    run()
    return peak_megabytes(device) - before


def second_order(options: Options) -> None:
    """A loss on the marginals or the entropy, against one on the log partition."""
    device = options.device
    clock = time.process_time if device == "cpu" else time.perf_counter
    print("\n| Chain | B, T | Plain, ms | Marginals | Entropy |\n|---|---|---|---|---|")
    for name, *size in [
        ("HMM, K 64", 8, 2000),
        ("HMM, K 360", 2, 1000),
        ("HMM, band of 11, K 360", 2, 2000),
        ("HMM, shared time-varying table, K 64", 8, 500),
        ("SemiMarkov, D 50, K 48", 4, 1000),
        ("BeatSegmental, W 11, K 32", 4, 4000),
    ]:
        runs = trained(name, device, *size).values()
        rounds = [[timed(run, 0.2, clock)[0] for run in runs] for _ in range(4)]
        plain, *others = np.min(rounds, axis=0)
        ratios = " | ".join(f"{seconds / plain:.1f}×" for seconds in others)
        print(f"| {name} | {size[0]}, {size[1]} | {1e3 * plain:.0f} | {ratios} |", flush=True)


def memory(options: Options) -> None:
    """The peak memory of a training step, beyond that of its potentials."""
    print("\n| Chain | B, T | Plain, MB | Marginals, MB |\n|---|---|---|---|")
    for name, *size in [
        ("SemiMarkov, D 50, K 48", 4, 2000),
        ("SemiMarkov, D 50, K 48", 4, 20_000),
        ("HMM, shared time-varying table, K 64", 32, 500),
    ]:
        used = []
        for loss in ("plain", "marginals"):
            with get_context("spawn").Pool(1) as pool:
                used.append(pool.apply(step_memory, (name, options.device, *size, loss)))
        print(f"| {name} | {size[0]}, {size[1]} | {used[0]:.0f} | {used[1]:.0f} |", flush=True)


TABLES = scaling, memory, second_order, peers
