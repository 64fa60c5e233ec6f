"""The pitch trackers, by speed and by the notes that are found with them."""

import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import Options
from sbs_torch._measures import note_scores
from sbs_torch.features import PitchFrames
from sbs_torch.features._choice import TRACKERS, make_tracker
from sbs_torch.features._resample import resample
from sbs_torch.io.audio.recordings import read_audio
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


def solo(options: Options) -> None:
    """Each tracker under ``bayes``, on one thread."""
    names, threads = options.names("solo", ".flac", untrained=True), torch.get_num_threads()
    torch.set_num_threads(1)
    print("\n| Tracker | COn | COnP | COnPOff | Times real time |\n|---|---|---|---|---|")
    for tracker_name in TRACKERS:
        scores, speed = measure(tracker_name, options.folder("solo"), names)
        cells = " | ".join(f"{score:.3f}" for score in scores)
        print(f"| {tracker_name} | {cells} | {speed:.0f} |", flush=True)
    torch.set_num_threads(threads)


TABLES = (solo,)
