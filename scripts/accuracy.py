"""Prints the transcription tables of docs/benchmarks.md.

Usage: python scripts/accuracy.py DATA_FOLDER [TABLE...] [--split validation]
"""

import argparse
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import swift_f0
import torch
from _tables import held_out, print_calibration, print_table
from mir_eval.transcription import precision_recall_f1_overlap
from scipy.signal import find_peaks

from sbs_torch._measures import concordance, note_scores
from sbs_torch._values import HOP, SAMPLE_RATE, Notes, PitchTrack, hz_to_midi, midi_to_hz
from sbs_torch.features import Yin
from sbs_torch.features._sound import sound_features
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.tables.kinds import read_beats, read_columns, read_notes, read_pitch_track
from sbs_torch.models.beat_segmental import BayesModel, PaperModel, Songs, majority_vote
from sbs_torch.models.beat_segmental._cells import song_cells
from sbs_torch.models.beat_segmental._melody import Melody, melody_notes
from sbs_torch.models.beat_segmental._network import best_melody
from sbs_torch.models.free_time._evidence import midi_pitch
from sbs_torch.models.free_time._notes import weighted_pitch
from sbs_torch.pipelines.networks import load_model
from sbs_torch.pipelines.transcribe.transcriber import Transcriber
from sbs_torch.train.augment.acoustics import recorded
from sbs_torch.train.augment.synthetic import as_sung, synthesised
from sbs_torch.train.grid.data import tracker_faults

PARTS = ("soprano", "alto", "tenor", "bass")


def paper(data: Path, split: str, model: str) -> None:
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
        for label, sampler in {
            "G = 0": PaperModel(max_shift=0),
            "Full model (`paper`)": PaperModel(),
            "`bayes`": BayesModel(),
        }.items():
            posterior = sampler.fit(songs, generator=generator)
            melodies[label] = sampler.decode(songs, posterior.best)
            diagnostics = posterior.r_hat(), posterior.effective_sample_size()
            mixing.setdefault(label, []).append([float(x["log_likelihood"]) for x in diagnostics])
        for label, melody in melodies.items():
            notes = melody_notes(melody, 0, track, beats)
            rows.setdefault(label, []).append(concordance(notes, truth, track))
        frames = PaperModel(max_shift=0).transcribe(songs.per_frame(), generator=generator).midi[0]
        time = (int(songs.boundaries[0, 0]) + np.arange(len(frames) + 1)) * track.hop
        midi = frames.numpy()
        notes = Notes(time[:-1], time[1:], midi, midi, np.ones(len(midi)))
        rows.setdefault("Frame HMM", []).append(concordance(notes, truth, track))
    print_table([f"{len(names)} songs", "Concordance"], rows)
    medians = {label: [np.median(values, axis=0)] for label, values in mixing.items()}
    print_table(["Median over songs", "R-hat", "Effective sample size"], medians)


def grid(data: Path, split: str, model: str) -> None:
    """The learned grid model, beside its network alone, on clean and on faulty F0."""
    folder, rows, confidence, right = data / "pop", defaultdict(list), [], []
    network: Any = load_model("grid" if model == "default" else model)
    names = held_out(folder, ".f0.csv", split)
    for name in names:
        clean = read_pitch_track(folder / f"{name}.f0.csv")
        beats = read_beats(folder / f"{name}.beats.csv")
        truth = read_notes(folder / f"{name}.notes.csv")
        faults = tracker_faults(clean.pitch, np.random.default_rng(0))
        scores: dict[str, list[float]] = defaultdict(list)
        for track in (PitchTrack(np.nan_to_num(midi_to_hz(faults))), clean):
            songs = Songs.from_tracks([track], [beats])
            cells = song_cells(songs)
            potentials = network(cells.maps)
            alone = best_melody(potentials.local[0].softmax(1), potentials.attack[0], cells)
            for label, melody in {
                "Majority vote": majority_vote(songs),
                "Network with no chain": Melody(*(field[None] for field in alone)),
                "Default": network.transcribe(songs),
            }.items():
                notes = melody_notes(melody, 0, track, beats)
                scores[label].insert(0, concordance(notes, truth, clean))
        for label, pair in scores.items():
            rows[label].append(pair)
        middle = (notes.onset + notes.offset) / 2
        under = np.searchsorted(truth.onset, middle, "right") - 1
        right.append((truth.midi[under] == notes.midi) & (middle < truth.offset[under]))
        confidence.append(notes.confidence)
    print_table([f"{len(names)} songs", "Concordance", "With a tracker's faults"], rows)
    print_calibration(np.concatenate(confidence), np.concatenate(right))


def free_time_methods(model: str) -> dict[str, Callable[[np.ndarray], Notes]]:
    network: Any = load_model("free_time" if model == "default" else model)
    default, bayes, swift = Transcriber(model), Transcriber("bayes"), swift_f0.SwiftF0()

    def peer(samples: np.ndarray) -> Notes:
        found = swift_f0.segment_notes(swift.detect(samples, SAMPLE_RATE))
        return as_notes(
            [(note.start, note.end, hz_to_midi(np.array(note.pitch_hz))) for note in found]
        )

    return {
        "Default": lambda samples: default(samples, sample_rate=SAMPLE_RATE).notes,
        "Network with no chain": partial(picked_peaks, network),
        "`bayes`": lambda samples: bayes(samples, sample_rate=SAMPLE_RATE).notes,
        "SwiftF0's `segment_notes`": peer,
    }


def as_notes(rows: Any) -> Notes:
    onset, offset, pitch = np.reshape(rows, (-1, 3)).T
    return Notes(onset, offset, pitch, pitch.round().astype(int), np.ones(len(pitch)))


def picked_peaks(network: Any, samples: np.ndarray) -> Notes:
    """A note from each peak of the onset head, until the next or until the frame head falls."""
    waveform = torch.from_numpy(samples)[None]
    frames = Yin()(waveform)
    pitch = midi_pitch(frames.frequency)
    heard = network(pitch, sound_features(waveform, torch.tensor([len(samples)]), frames))
    onsets = find_peaks(heard.local_onset[0].sigmoid(), height=0.3, distance=6)[0]
    rows = []
    for first, limit in zip(onsets, [*onsets[1:], pitch.shape[1]], strict=False):
        silent = np.append(heard.local_sounding[0, first + 4 : limit] < 0, True)
        span = slice(first, min(first + 4 + int(silent.argmax()), limit))
        own = pitch[0, span]
        if not own.isnan().all():
            note = torch.zeros(len(own), dtype=torch.long)
            sung = weighted_pitch(own, heard.emphasis[0, span], own.nanmedian(), note)
            rows.append((span.start * HOP, span.stop * HOP, float(sung)))
    return as_notes(rows)


def solo(data: Path, split: str, model: str) -> None:
    folder, rows, confidence, right = data / "solo", defaultdict(list), [], []
    names, methods = held_out(folder, ".flac", split), free_time_methods(model)
    for name in names:
        samples = read_audio(folder / f"{name}.flac")[0]
        truth = read_notes(folder / f"{name}.notes.csv")
        found = {label: method(samples) for label, method in methods.items()}
        for label, notes in found.items():
            rows[label].append(note_scores(notes, truth))
        notes = found["Default"]
        near = abs(notes.onset[:, None] - truth.onset) <= 0.0501
        tuned = abs(notes.pitch[:, None] - truth.pitch) <= 0.5
        right.append(np.stack([near.any(1), (near & tuned).any(1)]))
        confidence.append(notes.confidence)
    print_table([f"{len(names)} takes", "COn", "COnP", "COnPOff"], rows)
    for meaning, hits in zip(("onset", "onset and pitch"), np.concatenate(right, 1), strict=True):
        print(f"\nRight in {meaning}:")
        print_calibration(np.concatenate(confidence), hits)


def stems(data: Path, split: str, model: str) -> None:
    """Choir singers against the written notes. Singers 1 and 2 of each part are for validation.

    The labels are on the score's clock and do not part repeated notes. So repeated notes are joined
    in every estimate too, and the tolerances are wider than the usual 50 ms.
    """
    rows, methods = defaultdict(list), free_time_methods(model)
    parts = read_columns(data / "choir" / "nino_dios.parts.csv", ["time", *PARTS])
    for part, singer in product(PARTS, (3, 4) if split == "test" else (1, 2)):
        edges = np.flatnonzero(np.diff(parts[part], prepend=0, append=0))
        time = np.append(parts["time"], parts["time"][-1])
        runs = [
            (time[a], time[b], hz_to_midi(parts[part][a]))
            for a, b in pairwise(edges)
            if parts[part][a]
        ]
        truth = joined(as_notes(runs))
        samples = read_audio(data / "choir" / "nino_dios_stems" / f"{part}{singer}.flac")[0]
        for label, method in methods.items():
            both = [
                (np.stack([n.onset, n.offset], 1), midi_to_hz(n.pitch))
                for n in (truth, joined(method(samples)))
            ]
            measure = partial(precision_recall_f1_overlap, *both[0], *both[1], offset_ratio=None)
            rows[label].append([measure(onset_tolerance=limit)[2] for limit in (0.1, 0.2, 0.3)])
    print_table(["8 choir singers, COnP within", "100 ms", "200 ms", "300 ms"], rows)


def joined(notes: Notes) -> Notes:
    rows: list[list[float]] = []
    for onset, offset, pitch in zip(notes.onset, notes.offset, notes.pitch, strict=True):
        if rows and abs(pitch - rows[-1][2]) < 0.5 and onset - rows[-1][1] < 0.3:
            rows[-1][1] = offset
        else:
            rows.append([onset, offset, pitch])
    return as_notes(rows)


def legato(data: Path, split: str, model: str) -> None:
    """The first minute of held-out pop singers' real contours, sung by our synthesiser."""
    folder, rows, methods = data / "pop", defaultdict(list), free_time_methods(model)
    names, rng = held_out(folder, ".f0.csv", split), np.random.default_rng(0)
    for name in names:
        track = read_pitch_track(folder / f"{name}.f0.csv")
        pitch, notes = as_sung(track, read_notes(folder / f"{name}.notes.csv"))
        notes = notes[notes[:, 1] < 60]
        samples, notes = synthesised(pitch[: round(notes[-1, 1] / HOP)], notes, rng)
        samples = recorded(samples, rng)
        for label, method in methods.items():
            rows[label].append(note_scores(method(samples), as_notes(notes)))
    print_table([f"{len(names)} synthesised songs", "COn", "COnP", "COnPOff"], rows)


TABLES = {table.__name__: table for table in (paper, grid, solo, stems, legato)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds solo/, pop/ and choir/")
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}; all if omitted")
    parser.add_argument("--split", choices=["validation", "test"], default="test")
    parser.add_argument("--model", default="default", help="a file to measure in its place")
    arguments = parser.parse_args()
    torch.set_grad_enabled(False)
    for table in arguments.tables or TABLES:
        TABLES[table](arguments.data, arguments.split, arguments.model)


if __name__ == "__main__":
    main()
