"""Prints the transcription tables of docs/benchmarks.md.

Usage: python scripts/accuracy.py DATA_FOLDER [TABLE...] [--split validation]
"""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import torch

from sbs_torch._measures import concordance
from sbs_torch.io._splits import split_recordings
from sbs_torch.io._tables import read_beats, read_notes, read_pitch_track, read_singers
from sbs_torch.models.beat_segmental import BayesModel, PaperModel, Songs, majority_vote
from sbs_torch.models.beat_segmental._melody import melody_notes


def held_out(folder: Path, suffix: str, split: str) -> list[str]:
    names = [path.name.removesuffix(suffix) for path in folder.glob(f"*{suffix}")]
    return getattr(split_recordings(names, read_singers(folder)), split)


def print_table(header: Iterable[str], rows: dict[str, list]) -> None:
    """Each row is a list with one entry per recording; its mean is printed."""
    header = list(header)
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for label, values in rows.items():
        cells = " | ".join(f"{value:.3f}" for value in np.atleast_1d(np.mean(values, axis=0)))
        print(f"| {label} | {cells} |", flush=True)


def paper(data: Path, split: str) -> None:
    """The published comparison, with the chains' diagnostics."""
    folder, generator = data / "pop", torch.Generator().manual_seed(0)
    names = held_out(folder, ".f0.csv", split)
    rows: dict[str, list] = {}
    mixing: dict[str, list] = {}
    for name in names:
        track = read_pitch_track(folder / f"{name}.f0.csv")
        beats = read_beats(folder / f"{name}.beats.csv")
        truth, songs = read_notes(folder / f"{name}.notes.csv"), Songs.from_tracks([track], [beats])
        melodies = {"Majority vote": majority_vote(songs)}
        for label, model in {
            "G = 0": PaperModel(max_shift=0),
            "Full model (`paper`)": PaperModel(),
            "`bayes`": BayesModel(),
        }.items():
            posterior = model.fit(songs, generator=generator)
            melodies[label] = model.decode(songs, posterior.best)
            diagnostics = posterior.r_hat(), posterior.effective_sample_size()
            mixing.setdefault(label, []).append([float(x["log_likelihood"]) for x in diagnostics])
        for label, melody in melodies.items():
            notes = melody_notes(melody, 0, track, beats)
            rows.setdefault(label, []).append(concordance(notes, truth, track))
        frames = PaperModel(max_shift=0).transcribe(songs.per_frame(), generator=generator).midi[0]
        time = (int(songs.boundaries[0, 0]) + np.arange(len(frames) + 1)) * track.hop
        midi = frames.numpy()
        notes = type(truth)(time[:-1], time[1:], midi, midi, np.ones(len(midi)))
        rows.setdefault("Frame HMM", []).append(concordance(notes, truth, track))
    print_table([f"{len(names)} songs", "Concordance"], rows)
    medians = {label: [np.median(values, axis=0)] for label, values in mixing.items()}
    print_table(["Median over songs", "R-hat", "Effective sample size"], medians)


TABLES: dict[str, Callable[[Path, str], None]] = {"paper": paper}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds solo/ and pop/")
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}; all if omitted")
    parser.add_argument("--split", choices=["validation", "test"], default="test")
    arguments = parser.parse_args()
    for table in arguments.tables or TABLES:
        TABLES[table](arguments.data, arguments.split)


if __name__ == "__main__":
    main()
