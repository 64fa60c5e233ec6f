"""Notes on a beat grid."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch

from benchmarks.common import Options, print_calibration, print_table
from sbs_torch._measures import concordance
from sbs_torch._values import Notes, PitchTrack, midi_to_hz
from sbs_torch.io.tables.kinds import read_beats, read_notes, read_pitch_track
from sbs_torch.models.beat_segmental import BayesModel, PaperModel, Songs, majority_vote
from sbs_torch.models.beat_segmental._cells import song_cells
from sbs_torch.models.beat_segmental._melody import melody_notes
from sbs_torch.models.beat_segmental._network import best_melody
from sbs_torch.pipelines.networks import load_model
from sbs_torch.train.augment.tracking import tracker_faults


@torch.no_grad()
def paper(options: Options) -> None:
    """The published comparison, with the chains' diagnostics."""
    folder, generator = options.folder("pop"), torch.Generator().manual_seed(0)
    names = options.names("pop", ".f0.csv")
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


@torch.no_grad()
def learned(options: Options) -> None:
    """The learned grid model, beside its network alone, on clean and on faulty F0."""
    folder, rows, confidence, right = options.folder("pop"), defaultdict(list), [], []
    network: Any = load_model("grid" if options.model == "default" else options.model)
    names = options.names("pop", ".f0.csv")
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
            alone = best_melody(potentials.local.softmax(2), potentials.attack, cells)
            for label, melody in {
                "Majority vote": majority_vote(songs),
                "Network with no chain": alone,
                "`GridNetwork`": network.transcribe(songs),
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


TABLES = paper, learned
