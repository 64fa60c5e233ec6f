"""Compare the pitch trackers by speed and by the notes that the free-time model finds with them.

Usage: python scripts/trackers.py SOLO_FOLDER [--split development|test]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch

from sbs_torch._measures import note_scores
from sbs_torch.features import PitchFrames
from sbs_torch.features._choice import TRACKERS, make_tracker
from sbs_torch.features._resample import resample
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.splits import split_recordings
from sbs_torch.io.tables.kinds import read_notes
from sbs_torch.models.free_time import FreeTimeBayes


def measure(tracker_name: str, folder: Path, names: list[str]) -> tuple[np.ndarray, float]:
    """Mean note scores, and the seconds of audio tracked in a second of processor time."""
    tracker, model = make_tracker(tracker_name), FreeTimeBayes()
    scores, heard, spent = [], 0.0, 0.0
    for name in names:
        samples, rate = read_audio(folder / f"{name}.flac")
        waveform = resample(torch.from_numpy(samples), rate)
        began = time.process_time()
        frames = tracker(waveform[None])
        spent += time.process_time() - began
        heard += len(samples) / rate
        notes = model.transcribe(PitchFrames(*(part[0] for part in frames)))
        scores.append(note_scores(notes, read_notes(folder / f"{name}.notes.csv")))
    return np.mean(scores, axis=0), heard / spent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds X.flac and X.notes.csv")
    parser.add_argument("--split", choices=["development", "test"], default="development")
    arguments = parser.parse_args()
    split = split_recordings([path.stem for path in arguments.folder.glob("*.flac")], {})
    names = split.test if arguments.split == "test" else split.train + split.validation
    if not names:
        parser.error(f"{arguments.folder} has no recordings in the {arguments.split} split")

    torch.set_num_threads(1)
    print(f"{len(names)} recordings, {arguments.split} split, one thread\n")
    print("| Tracker | COn | COnP | COnPOff | Times real time |\n|---|---|---|---|---|")
    for tracker_name in TRACKERS:
        scores, speed = measure(tracker_name, arguments.folder, names)
        cells = " | ".join(f"{score:.3f}" for score in scores)
        print(f"| {tracker_name} | {cells} | {speed:.0f} |", flush=True)


if __name__ == "__main__":
    main()
