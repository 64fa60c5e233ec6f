"""What the benchmarks share: their options, held-out recordings, and Markdown tables."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sbs_torch._values import InputError
from sbs_torch.io.splits import split_recordings
from sbs_torch.io.tables.kinds import read_singers


class Options(NamedTuple):
    data: Path | None
    split: str  # "test" or "validation"
    model: str  # "default", or a file
    device: str
    keep: Path  # for what is costly to make

    def folder(self, corpus: str) -> Path:
        if self.data is None or not (self.data / corpus).is_dir():
            raise InputError(f"this table needs --data, with {corpus}/ in it")
        return self.data / corpus

    def names(self, corpus: str, suffix: str, *, untrained: bool = False) -> list[str]:
        """The split's recordings. A model that is ``untrained`` on them validates on more."""
        more = ["train"] if untrained and self.split == "validation" else []
        folder = self.folder(corpus)
        names = [name for split in (*more, self.split) for name in held_out(folder, suffix, split)]
        if not names:
            raise InputError(f"{folder}: has no *{suffix} in the {self.split} split")
        return names


def held_out(folder: Path, suffix: str, split: str) -> list[str]:
    names = [path.name.removesuffix(suffix) for path in folder.glob(f"*{suffix}")]
    return getattr(split_recordings(names, read_singers(folder)), split)


def print_table(header: Iterable[str], rows: Mapping[str, list]) -> None:
    """Each row is a list with one entry per recording; its mean is printed."""
    header = list(header)
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for label, values in rows.items():
        cells = " | ".join(f"{value:.3f}" for value in np.atleast_1d(np.mean(values, axis=0)))
        print(f"| {label} | {cells} |", flush=True)


def print_calibration(confidence: np.ndarray, right: np.ndarray, what: str = "Notes") -> None:
    """How often notes of each confidence are right, and the expected calibration error."""
    edges, error = (0, 0.5, 0.7, 0.9, 0.97, 1), 0.0
    bins = np.digitize(confidence, edges[1:-1])
    print(f"\n| Confidence | {what} | Mean confidence | Right |\n|---|---|---|---|")
    for index in np.unique(bins):
        said, was = confidence[bins == index], right[bins == index]
        error += abs(said.sum() - was.sum()) / len(right)
        span = f"{edges[index]} to {edges[index + 1]}"
        print(f"| {span} | {len(said)} | {said.mean():.2f} | {was.mean():.2f} |")
    print(f"\nExpected calibration error: {error:.3f}")
