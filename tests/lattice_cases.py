"""Small random lattices, each with an oracle that lists every path of one item and its score."""

import itertools
import os
from dataclasses import dataclass

import torch

from sbs_torch.ops import HMM, Banded, BeatSegmental, SemiMarkov

KINDS = ["hmm", "varying", "banded", "banded_varying", "semi", "semi_tail", "beat", "beat_sum"]
KINDS += ["semi_segment_varying", "beat_varying"]
"""Those whose transitions vary in time have final scores too."""
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
"""Then the CUDA kernels run on CPU tensors, slowly. ``test_cuda.py`` starts such a run."""
FAST_BACKENDS = ["reference", "cpu"]
BACKENDS = FAST_BACKENDS + ["cuda"] * INTERPRETED


@dataclass
class Case:
    kind: str
    scores: dict
    lengths: torch.Tensor
    layout: dict

    def build(self, backend="auto", **replaced):
        scores = self.scores | replaced
        if self.kind.startswith("banded"):
            scores["transition"] = Banded(scores["transition"], self.layout["lowest"])
            return HMM(**scores, lengths=self.lengths, backend=backend)
        structure = {"semi": SemiMarkov, "beat": BeatSegmental}.get(self.kind[:4], HMM)
        return structure(**scores, **self.layout, lengths=self.lengths, backend=backend)

    def paths(self, item):
        """{path: score}, where a path is a tuple of tuples like the fields of a result."""
        oracle = {"semi": _semi_paths, "beat": _beat_paths}.get(self.kind[:4], _hmm_paths)
        scores = {name: value[item] for name, value in self.scores.items()}
        return dict(oracle(scores, int(self.lengths[item]), self.layout, item))

    def key(self, result, item):
        """The path of one item of a result, as ``paths`` spells it."""
        length = int(self.lengths[item])
        sizes = (length, length + self.kind.startswith("beat"))
        return tuple(tuple(f[item, :n].tolist()) for f, n in zip(result[:-1], sizes, strict=False))


def make_case(kind, seed, *, steps=4, states=2, batch=2, holes=0.0, scale=1.0, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        values = scale * torch.randn(batch, *shape, generator=generator, dtype=torch.float64)
        hole = torch.rand(values.shape, generator=generator) < holes
        return values.masked_fill(hole, -torch.inf).to(dtype)

    def integers(low, high, *shape):
        return torch.randint(low, high + 1, shape, generator=generator)

    lengths = integers(1, steps, batch)
    lengths[0] = steps
    scores = {"emission": draw(steps, states), "transition": draw(states, states)}
    scores["initial"], layout = draw(states), {}
    width = int(integers(1, 3)) if kind.startswith("banded") else states
    if kind.startswith("banded"):
        scores["transition"], layout = draw(states, width), {"lowest": int(integers(1 - width, 0))}
    if kind.endswith("varying"):
        scores |= {"transition": draw(steps - 1, states, width), "final": draw(states)}
    if kind.startswith("semi"):
        scores |= {"start": draw(steps, states), "end": draw(steps, states)}
        scores["duration"] = draw(int(integers(1, 3)), states)
    if kind.startswith("semi_"):
        scores["tail"] = draw(states)
    if "segment" in kind:
        scores["segment"] = draw(steps, scores["duration"].shape[1], states)
    if kind.startswith("beat"):
        boundaries = integers(1, 3, batch, steps + 1).cumsum(1) - 1
        frames = int(boundaries.max()) + int(integers(0, 1))
        scores |= {"emission": draw(frames, states), "cell": draw(steps, states)}
        scores |= {"shift": draw(steps + 1, 3), "change": draw(steps + 1, 3)}
        layout = {"boundaries": boundaries, "frame_weight": integers(0, 3, batch, frames) / 2}
        layout["reduction"] = "sum" if kind == "beat_sum" else "mean"
    return Case(kind, scores, lengths, layout)


def _table(s, step):
    return s["transition"][step] if s["transition"].ndim == 3 else s["transition"]


def _ends(s, states):
    return s["initial"][states[0]] + (s["final"][states[-1]] if "final" in s else 0)


def _hmm_paths(s, length, layout, item):
    for states in itertools.product(range(len(s["initial"])), repeat=length):
        score = _ends(s, states) + sum(s["emission"][t, k] for t, k in enumerate(states))
        for t, (i, j) in enumerate(itertools.pairwise(states)):
            row = _table(s, t)[i]
            column = j - i - layout["lowest"] if layout else j
            score = score + (row[column] if 0 <= column < len(row) else -torch.inf)
        yield (states,), score


def _semi_paths(s, length, layout, item):
    longest = len(s["duration"])
    for cuts in itertools.product([False, True], repeat=length - 1):
        starts = (True, *cuts)
        spans = list(itertools.pairwise([t for t in range(length) if starts[t]] + [length]))
        for labels in itertools.product(range(len(s["initial"])), repeat=len(spans)):
            score, states = _ends(s, labels), ()
            for (a, b), k in zip(spans, labels, strict=True):
                score = score + s["emission"][a:b, k].sum() + s["start"][a, k] + s["end"][b - 1, k]
                score = score + s["duration"][min(b - a, longest) - 1, k]
                if "segment" in s:
                    score = score + s["segment"][a, min(b - a, longest) - 1, k]
                if a:
                    score = score + _table(s, a - 1)[states[-1], k]
                if b - a > longest:
                    score = score + (b - a - longest) * (
                        s["tail"][k] if "tail" in s else -torch.inf
                    )
                states += (k,) * (b - a)
            yield (states, starts), score


def _beat_paths(s, length, layout, item):
    grid, weight = layout["boundaries"][item].tolist(), layout["frame_weight"][item].tolist()
    for inner in itertools.product([-1, 0, 1], repeat=length - 1):
        shifts = (0, *inner, 0)
        spans = list(itertools.pairwise(grid[n] + shift for n, shift in enumerate(shifts)))
        for states in itertools.product(range(len(s["initial"])), repeat=length):
            score = _ends(s, states)
            for n, ((a, b), k) in enumerate(zip(spans, states, strict=True)):
                frames = [t for t in range(a, b) if weight[t] > 0]
                mass = sum(weight[t] for t in frames) if layout["reduction"] == "mean" else 1
                score = score + sum(weight[t] / mass * s["emission"][t, k] for t in frames)
                score = score + s["cell"][n, k] + (0 if a < b else -torch.inf)
                if n:
                    score = score + _table(s, n - 1)[states[n - 1], k]
                    score = score + s["shift"][n, shifts[n] + 1]
                    score = score + (s["change"][n, shifts[n] + 1] if states[n - 1] != k else 0)
            yield (states, shifts), score
