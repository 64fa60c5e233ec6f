"""Times the kernels against their peers in one run, after checking that the answers agree.

Needs the ``bench`` extra. Run it on an idle machine: python scripts/speed.py
"""

import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import librosa
import numpy as np
import torch
from flash_semicrf.streaming import semi_crf_streaming_forward
from torch.testing import assert_close

from sbs_torch.ops import HMM, SemiMarkov

Run = Callable[[], Any]


def seconds(run: Run, budget: float = 2.0) -> float:
    """The fastest of as many runs as fit in the budget, and of at least one."""
    times: list[float] = []
    while sum(times) < budget:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def compare(work: str, ours: Run, peer_name: str, peer: Run) -> None:
    assert_close(ours(), peer(), atol=2e-3, rtol=1e-4, check_dtype=False)  # and warms both up
    mine, theirs = seconds(ours), seconds(peer)
    times = f"{1e3 * mine:.0f} ms | {peer_name} {version(peer_name)}, {1e3 * theirs:.0f} ms"
    print(f"| {work} | {times} | {theirs / mine:.1f}× |", flush=True)


def hmm_viterbi(batch: int, frames: int, states: int) -> None:
    emission = torch.randn(batch, frames, states).log_softmax(2)
    transition = torch.randn(states, states).log_softmax(1)
    probability = np.ascontiguousarray(emission.double().exp().mT)
    table = transition.double().softmax(1).numpy()
    compare(
        f"`HMM.viterbi` (B {batch}, T {frames}, K {states})",
        lambda: HMM(emission, transition).viterbi().states,
        "librosa",
        lambda: torch.tensor(librosa.sequence.viterbi(probability, table).astype(int)),
    )


def semi_markov_gradient(batch: int, frames: int, longest: int, states: int) -> None:
    shapes = (batch, frames, states), (longest, states), (states, states)
    emission, duration, transition = leaves = [torch.randn(s, requires_grad=True) for s in shapes]

    def ours() -> Any:
        # The peer's first segment follows a transition from any state.
        total = SemiMarkov(emission, duration, transition, transition.logsumexp(0)).log_partition()
        return total, torch.autograd.grad(total.sum(), leaves)

    def peer() -> Any:
        sums = torch.nn.functional.pad(emission.double().cumsum(1), (0, 0, 1, 0))
        lengths = torch.full((batch,), frames)
        total = semi_crf_streaming_forward(sums, transition, duration, lengths, longest)
        return total, torch.autograd.grad(total.sum(), leaves)

    size = f"B {batch}, T {frames}, D {longest}, K {states}"
    compare(f"`SemiMarkov` forward and backward ({size})", ours, "flash-semicrf", peer)


def main() -> None:
    torch.manual_seed(0)
    print(f"torch {torch.__version__}, numba {version('numba')}, {torch.get_num_threads()} threads")
    print("| Work | Ours | Peer | Ratio |\n|---|---|---|---|")
    hmm_viterbi(32, 2000, 64)
    semi_markov_gradient(4, 1000, 50, 48)


if __name__ == "__main__":
    main()
