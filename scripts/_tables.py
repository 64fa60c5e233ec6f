"""What the accuracy scripts share: held-out recordings, and Markdown tables."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from sbs_torch.io.splits import split_recordings
from sbs_torch.io.tables.kinds import read_singers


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


def print_calibration(confidence: np.ndarray, right: np.ndarray) -> None:
    """How often notes of each confidence are right, and the expected calibration error."""
    edges, error = (0, 0.5, 0.7, 0.9, 0.97, 1), 0.0
    bins = np.digitize(confidence, edges[1:-1])
    print("\n| Confidence | Notes | Mean confidence | Right |\n|---|---|---|---|")
    for index in np.unique(bins):
        said, was = confidence[bins == index], right[bins == index]
        error += abs(said.sum() - was.sum()) / len(right)
        span = f"{edges[index]} to {edges[index + 1]}"
        print(f"| {span} | {len(said)} | {said.mean():.2f} | {was.mean():.2f} |")
    print(f"\nExpected calibration error: {error:.3f}")
