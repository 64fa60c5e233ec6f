"""Notes in free time."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import swift_f0
import torch
from mir_eval.transcription import precision_recall_f1_overlap
from scipy.signal import find_peaks

from benchmarks.common import Options, print_calibration, print_table
from sbs_torch._measures import note_scores
from sbs_torch._values import HOP, SAMPLE_RATE, InputError, Notes, hz_to_midi, midi_to_hz
from sbs_torch.features._harmonic_stack import measure_levels
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.tables.kinds import read_columns, read_notes, read_pitch_track
from sbs_torch.models.free_time._notes import weighted_pitch
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.pipelines.transcribe.transcriber import Transcriber
from sbs_torch.train.augment.acoustics import recorded
from sbs_torch.train.augment.synthetic import as_sung, synthesised

PARTS = ("soprano", "alto", "tenor", "bass")
_SPEECH = {
    "asterisk-core-sounds-fr-g722": ("/usr/share/asterisk/sounds/fr_CA_f_June", "*.g722"),
    "pocketsphinx-testdata": ("/usr/share/pocketsphinx/test/data/librivox", "*.wav"),
}


def free_time_methods(model: str) -> dict[str, Callable[[np.ndarray], Notes]]:
    def notes(transcriber: Transcriber) -> Callable[[np.ndarray], Notes]:
        return lambda samples: transcriber(samples, sample_rate=SAMPLE_RATE).notes

    swift = swift_f0.SwiftF0()
    return {
        "Default": notes(Transcriber(model)),
        "The same network with no chain": partial(picked_peaks, model_of_kind(model, "melody")),
        "YIN and the free-time network": notes(tracked_transcriber()),
        "`bayes`": notes(Transcriber("bayes", accompaniment="no")),
        "SwiftF0's `segment_notes`": lambda x: swift_notes(swift.detect(x, SAMPLE_RATE)),
    }


def tracked_transcriber() -> Transcriber:
    """The model of release 0.1.0."""
    return Transcriber(tracker="yin", accompaniment="no")


def swift_notes(detected: Any) -> Notes:
    found = swift_f0.segment_notes(detected)
    return as_notes([(note.start, note.end, hz_to_midi(np.array(note.pitch_hz))) for note in found])


def as_notes(rows: Any) -> Notes:
    onset, offset, pitch = np.reshape(rows, (-1, 3)).T
    return Notes(onset, offset, pitch, pitch.round().astype(int), np.ones(len(pitch)))


def picked_peaks(network: Any, samples: np.ndarray) -> Notes:
    """A note from each peak of the onset head, until the next or until the frame head falls."""
    audio, lengths = torch.from_numpy(samples)[None, None], torch.tensor([len(samples)])
    levels = measure_levels(audio[:, 0], lengths)
    salience = network.salience(audio, lengths, levels)
    frames = network.frames(audio[:, 0], lengths, levels, salience, torch.tensor([False]))
    pitch, heard = frames.traced, frames.potentials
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


def solo(options: Options) -> None:
    """Amateur sight-singing, and how far the confidence can be trusted."""
    _labelled(options, "solo", ".flac")


def lyrics(options: Options) -> None:
    """Songs with words, against their written pitch."""
    _labelled(options, "lyrics", ".opus")


@torch.no_grad()
def _labelled(options: Options, corpus: str, suffix: str) -> None:
    folder, rows, pairs = options.folder(corpus), defaultdict(list), []
    names, methods = options.names(corpus, suffix), free_time_methods(options.model)
    for name in names:
        samples = read_audio(folder / f"{name}{suffix}")[0]
        truth = read_notes(folder / f"{name}.notes.csv")
        found = {label: method(samples) for label, method in methods.items()}
        for label, notes in found.items():
            rows[label].append([*note_scores(notes, truth), len(notes) / len(truth)])
        pairs.append((found["Default"], truth))
    print_table([f"{len(names)} takes", "COn", "COnP", "COnPOff", "Notes to a true one"], rows)
    print_confidence(pairs)


def print_confidence(pairs: list[tuple[Notes, Notes]]) -> None:
    """Of estimates, each with its reference."""
    right = []
    for notes, truth in pairs:
        near = abs(notes.onset[:, None] - truth.onset) <= 0.0501
        tuned = abs(notes.pitch[:, None] - truth.pitch) <= 0.5
        right.append(np.stack([near.any(1), (near & tuned).any(1)]))
    for meaning, hits in zip(("onset", "onset and pitch"), np.concatenate(right, 1), strict=True):
        print(f"\nRight in {meaning}:")
        print_calibration(np.concatenate([notes.confidence for notes, _ in pairs]), hits)


@torch.no_grad()
def stems(options: Options) -> None:
    """Choir singers against the written notes. Singers 1 and 2 of each part are for validation.

    The labels are on the score's clock and do not part repeated notes. So repeated notes are joined
    in every estimate too, and the tolerances are wider than the usual 50 ms.
    """
    rows, methods = defaultdict(list), free_time_methods(options.model)
    for part, singer in product(PARTS, (3, 4) if options.split == "test" else (1, 2)):
        truth = written_part(options, part)
        samples = read_audio(options.folder("choir") / "nino_dios_stems" / f"{part}{singer}.flac")[
            0
        ]
        for label, method in methods.items():
            both = [
                (np.stack([n.onset, n.offset], 1), midi_to_hz(n.pitch))
                for n in (truth, joined(method(samples)))
            ]
            measure = partial(precision_recall_f1_overlap, *both[0], *both[1], offset_ratio=None)
            rows[label].append([measure(onset_tolerance=limit)[2] for limit in (0.1, 0.2, 0.3)])
    print_table(["8 choir singers, COnP within", "100 ms", "200 ms", "300 ms"], rows)


def written_part(options: Options, part: str) -> Notes:
    table = read_columns(options.folder("choir") / "nino_dios.parts.csv", ["time", part])
    time, hertz = np.append(table["time"], table["time"][-1]), table[part]
    edges = pairwise(np.flatnonzero(np.diff(hertz, prepend=0, append=0)))
    return joined(
        as_notes([(time[a], time[b], hz_to_midi(hertz[a])) for a, b in edges if hertz[a]])
    )


def joined(notes: Notes) -> Notes:
    rows: list[list[float]] = []
    for onset, offset, pitch in zip(notes.onset, notes.offset, notes.pitch, strict=True):
        if rows and abs(pitch - rows[-1][2]) < 0.5 and onset - rows[-1][1] < 0.3:
            rows[-1][1] = offset
        else:
            rows.append([onset, offset, pitch])
    return as_notes(rows)


@torch.no_grad()
def legato(options: Options) -> None:
    """The first minute of held-out pop singers' real contours, sung by our synthesiser."""
    folder, rows, methods = (
        options.folder("pop"),
        defaultdict(list),
        free_time_methods(options.model),
    )
    names, rng = options.names("pop", ".f0.csv"), np.random.default_rng(0)
    for name in names:
        track = read_pitch_track(folder / f"{name}.f0.csv")
        pitch, notes = as_sung(track, read_notes(folder / f"{name}.notes.csv"))
        notes = notes[notes[:, 1] < 60]
        pitch = pitch[: round(notes[-1, 1] / HOP)]
        shift = rng.uniform(47, 72) - np.nanmedian(pitch)
        samples, notes = synthesised(pitch + shift, notes + np.array([0, 0, shift]), rng)
        samples = recorded(samples, rng)
        for label, method in methods.items():
            rows[label].append(note_scores(method(samples), as_notes(notes)))
    print_table([f"{len(names)} synthesised songs", "COn", "COnP", "COnPOff"], rows)


def speech(options: Options) -> None:
    """Notes found in the speech of unheard speakers, from two of Debian's packages."""
    methods = Transcriber(options.model), tracked_transcriber()
    rows: dict[str, list] = defaultdict(list)
    for package, (folder, pattern) in _SPEECH.items():
        files = sorted(Path(folder).glob(pattern), key=lambda file: -file.stat().st_size)[:10]
        if not files:
            raise InputError(f"this table needs Debian's package {package}")
        for file in files:
            results = [method(file) for method in methods]
            seconds = results[0].track.time[-1]
            rows[f"`{package}`"].append([len(result.notes) / seconds for result in results])
    print_table(["Notes a second", "Default", "YIN and the free-time network"], rows)


TABLES = solo, lyrics, stems, legato, speech
