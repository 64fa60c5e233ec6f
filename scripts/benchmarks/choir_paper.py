"""The published choir model."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import Options, print_table
from sbs_torch._measures import part_scores
from sbs_torch._values import hz_to_midi, midi_to_hz
from sbs_torch.features._beats import track_beats
from sbs_torch.features._subharmonic import onset_strength, pitch_candidates
from sbs_torch.io.tables.kinds import read_parts
from sbs_torch.models.choir._paper import FRAME, PaperChoir, split_bars, with_rests
from sbs_torch.models.choir._paper_scores import ScoreWeights
from sbs_torch.models.choir._parts import parse_parts
from sbs_torch.pipelines.choir.priors import load_priors
from sbs_torch.pipelines.sources import read_source

METHODS = {
    "A: all four scores": ScoreWeights(),
    "B: no synchrony": ScoreWeights(synchrony=0),
    "C: no harmony": ScoreWeights(harmony=0),
    "D: neither": ScoreWeights(harmony=0, synchrony=0),
}
CEILING = "Ceiling: each part's truest candidate"
# Recording, and the seconds of it that are scored.
SPLITS: dict[str, dict[str, list[tuple[str, float, float]]]] = {
    "validation": {"Voices": [("nino_dios", 0, 50)], "Bach10": [("bach10_01", 0, np.inf)]},
    "test": {
        "Voices": [("nino_dios", 50, np.inf)],
        "Bach10": [(f"bach10_0{number}", 0, np.inf) for number in range(2, 6)],
    },
}


def ablate(model: PaperChoir, path: Path, start: float, end: float) -> dict[str, np.ndarray]:
    waveform = read_source(path, None, torch.device("cpu"))
    assert isinstance(waveform, torch.Tensor)
    waveform = waveform[0]
    time, columns = read_parts(path.with_suffix(".parts.csv"))
    hz = np.stack([columns[part.name] for part in model.parts], 1)
    found, beats = pitch_candidates(waveform), track_beats(onset_strength(waveform))
    frames = np.arange(len(found.pitch)) * FRAME
    nearest = np.searchsorted((time[1:] + time[:-1]) / 2, frames)
    truth = torch.tensor(hz_to_midi(np.where(hz > 0, hz, np.nan))[nearest]) - found.tuning[:, None]
    notes: dict[str, torch.Tensor] = defaultdict(lambda: torch.zeros(truth.shape, dtype=torch.long))
    for bar in split_bars(beats, len(frames), waveform.device):
        if frames[bar.frames][-1] < start - FRAME or frames[bar.frames][0] > end + FRAME:
            continue
        candidates = model.candidates(found, bar)
        for method, weights in METHODS.items():
            notes[method][bar.frames] = model.choose(bar, candidates, weights)
        for part, paths in enumerate(candidates):
            right = ((paths.pitch - truth[bar.frames, part]).abs() <= 0.5).sum(1)
            notes[CEILING][bar.frames, part] = paths.pitch[right.argmax()]
    scored, scores = (time >= start) & (time < end), {}
    for method, chosen in notes.items():
        guess = np.nan_to_num(midi_to_hz(with_rests(found, chosen).numpy()))
        parts = part_scores(frames, guess, time[scored], hz[scored])
        scores[method] = np.append(parts, parts.mean())
    return scores


def ablation(options: Options) -> None:
    """With and without its scores for harmony and synchrony, on estimated beats."""
    model = PaperChoir(load_priors(), parse_parts("SATB"))
    for title, recordings in SPLITS[options.split].items():
        rows = defaultdict(list)
        for name, start, end in recordings:
            path = options.folder("choir") / f"{name}.flac"
            for method, scores in ablate(model, path, start, end).items():
                rows[method].append(scores)
        print_table((title, "Soprano", "Alto", "Tenor", "Bass", "Mean"), rows)


TABLES = (ablation,)
