"""The default choir model."""

import resource
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from scipy.signal import fftconvolve

from benchmarks.common import Options, print_table
from sbs_torch._measures import notation_scores, part_scores
from sbs_torch._values import HOP, SAMPLE_RATE, Notes, Score, hz_to_midi, midi_to_hz
from sbs_torch.features._beats import estimated_beats, note_onset_strength
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.exports.midi import write_midi
from sbs_torch.io.exports.musicxml import write_musicxml
from sbs_torch.io.scores.reading import read_choir
from sbs_torch.io.tables.kinds import read_columns, read_parts
from sbs_torch.models.choir._lines import Lines
from sbs_torch.pipelines.choir.separator import ChoirParts, Separator
from sbs_torch.train.augment.acoustics import hall
from sbs_torch.train.augment.choristers import Chorister, Manner, syllables
from sbs_torch.train.augment.ensembles import Bank, Players, perform
from sbs_torch.train.augment.note_banks import instrument_bank
from sbs_torch.train.choir.chorales import chorale_files
from sbs_torch.train.choir.repertoire import repertoire
from sbs_torch.train.melody.corpora import Corpora

_SINGERS, _BACH10 = (
    {"validation": (1, 2), "test": (3, 4)},
    {"validation": (1,), "test": (2, 3, 4, 5)},
)
_EXCERPTS, _OPENING = 20, 32  # of each kind of music, and the quarter notes of a chorale
VOICES = ("soprano", "alto", "tenor", "bass")
FONT = Path("/usr/share/sounds/sf2/FluidR3_GM.sf2")
Case = tuple[str, str, np.ndarray, np.ndarray, np.ndarray]  # label, parts, audio, time, Hz


def cases(folder: Path, split: str) -> list[Case]:
    singers = _SINGERS[split]

    def truth(name: str) -> tuple[np.ndarray, np.ndarray]:
        times, parts = read_parts(folder / f"{name}.parts.csv")
        return times, np.stack([parts[voice] for voice in VOICES], 1)

    voices = np.array(
        [
            [read_audio(folder / "nino_dios_stems" / f"{v}{n}.flac")[0] for v in VOICES]
            for n in singers
        ]
    )
    (times, hz), eight = truth("nino_dios"), voices.sum((0, 1))
    seconds = np.arange(len(eight)) / SAMPLE_RATE
    rate = 2 ** (-1.5 / 12 * seconds / seconds[-1])
    clock = np.cumsum(rate) / SAMPLE_RATE
    slower = np.interp(times, clock, seconds)
    sunk = hz * np.interp(times, clock, rate)[:, None] * (times < clock[-1])[:, None]
    result = [("Quartets", "SATB", quartet.sum(0), times, hz) for quartet in voices]
    result += [("… in a church (3 s)", "SATB", in_hall(x.sum(0), 3), times, hz) for x in voices]
    result += [
        ("Eight singers", "SATB", eight, times, hz),
        (
            "… in a hall (1.8 s, as loud as the direct sound)",
            "SATB",
            in_hall(eight, 1.8),
            times,
            hz,
        ),
        ("… sinking by 1.5 semitones", "SATB", np.interp(clock, seconds, eight), slower, sunk),
        (
            "… without the altos, as SATB",
            "SATB",
            voices[:, [0, 2, 3]].sum((0, 1)),
            times,
            hz * [1, 0, 1, 1],
        ),
        ("… without the basses, `--parts SAT`", "SAT", voices[:, :3].sum((0, 1)), times, hz[:, :3]),
    ]
    if FONT.exists():
        accompanied = eight + piano(times, hz, len(eight)) * eight.std() / 2
        result.append(
            ("… with a piano doubling the parts, 6 dB softer", "SATB", accompanied, times, hz)
        )
    if split == "test":
        result.append(
            (
                "All 16",
                "SATB",
                read_audio(folder / "nino_dios.flac")[0],
                times,
                hz,
            )
        )
    for number in _BACH10[split]:
        name = f"bach10_0{number}"
        result.append(("Bach10", "SATB", read_audio(folder / f"{name}.flac")[0], *truth(name)))
    return result


def in_hall(samples: np.ndarray, decay: float) -> np.ndarray:
    """With a tail that is as loud as the direct sound."""
    time = np.arange(round(decay * SAMPLE_RATE)) / SAMPLE_RATE
    tail = np.random.default_rng(0).standard_normal(len(time)) * 1e-3 ** (time / decay)
    return samples + fftconvolve(samples, tail / np.linalg.norm(tail))[: len(samples)]


def piano(times: np.ndarray, hz: np.ndarray, samples: int) -> np.ndarray:
    """The written notes at unit loudness, with the bass in octaves."""
    bank, mix = Bank(instrument_bank(FONT, 0, 26, 96, 0)), np.zeros(samples + 2 * SAMPLE_RATE)
    for line in (*hz.T, hz[:, 3] / 2):
        for first, stop in pairwise(np.flatnonzero(np.diff(line, prepend=0))):
            if line[first]:
                steps = int(100 * min(times[stop] - times[first], 1.3)) + 1
                note = bank.play(np.full(steps, hz_to_midi(line[first])), np.random.default_rng(0))
                mix[round(times[first] * SAMPLE_RATE) :][: len(note)] += note
    return mix[:samples] / mix.std()


@torch.no_grad()
def accuracy(options: Options) -> None:
    """Real singers in several conditions, and instruments."""
    model = options.model
    rows = defaultdict(list)
    for label, parts, audio, times, hz in cases(options.folder("choir"), options.split):
        found: Any = Separator(parts, model)(audio, None, SAMPLE_RATE)
        scores = part_scores(found.time, np.stack(list(found.frequency.values()), 1), times, hz)
        sung = hz.max(0) > 0
        rows[label].append(
            [*np.where(sung, scores, np.nan), *[np.nan] * (4 - len(sung)), scores[sung].mean()]
        )
    print_table(["Frame F-measure", *VOICES, "Mean"], rows)

    separator, lines = Separator(model=model), []
    for name in options.names("solo", ".flac"):
        lines.append(
            sum(
                int(hz.any())
                for hz in separator(options.folder("solo") / f"{name}.flac").frequency.values()
            )
        )
    print(f"\nSolo takes that give one line: {lines.count(1)} of {len(lines)}")


def choristers(options: Options) -> list[list[Chorister]]:
    """For each part, the split's two singers of the real choir, to sing other music."""
    corpora = Corpora(options.folder("choir").parent, options.keep, ["free_time"])
    return [[Chorister(syllables(corpora.voice(file))) for file in own] for own in stems(options)]


def stems(options: Options) -> list[list[Path]]:
    folder = options.folder("choir") / "nino_dios_stems"
    return [[folder / f"{voice}{n}.flac" for n in _SINGERS[options.split]] for voice in VOICES]


@torch.no_grad()
def other_music(options: Options) -> None:
    """The real choir's voices in pieces that were not trained on, with rests, unisons and halls.

    The performances are made as the default's training material is, which favours it.
    """
    players, rows = Players(choristers(options), [], [[]], []), defaultdict(list)
    rng, separator = np.random.default_rng(0), Separator(model=options.model)
    for kind in ("bach", "palestrina", "monteverdi"):
        pieces = repertoire(kind, options.keep)[::10]
        for number in range(_EXCERPTS):
            audio, lines, _ = perform(pieces[number % len(pieces)], players, rng)
            times, found = (
                np.arange(0, len(audio) / SAMPLE_RATE, HOP),
                separator(audio, None, SAMPLE_RATE),
            )
            hz = np.zeros((len(times), 4))
            for part, line in enumerate(lines):
                for onset, offset, pitch in line:
                    hz[(times >= onset) & (times < offset), part] = midi_to_hz(pitch)
            scores = part_scores(found.time, np.stack([*found.frequency.values()], 1), times, hz)
            rows[kind.title()].append([*scores, scores.mean()])
    print_table(["Frame F-measure", *VOICES, "Mean"], rows)


def repeats(notes: Notes) -> np.ndarray:
    """When notes begin on the pitch of the one before, with hardly a gap."""
    return notes.onset[1:][(np.diff(notes.midi) == 0) & (notes.onset[1:] - notes.offset[:-1] < 0.2)]


def chorales_sung(options: Options) -> Iterator[tuple[Path, np.ndarray, list[Notes]]]:
    """The openings of chorales not trained on, with rubato and fermatas, by a quartet in a room."""
    singers, rng = choristers(options), np.random.default_rng(0)
    files = sorted(chorale_files())[10 * (options.split == "test") :: 20]
    for file in files:
        parts = list(read_choir(file).values())
        quarter = np.arange(0, _OPENING + 4, 1 / 8)
        pace = 60 / rng.uniform(60, 100) * np.exp(0.08 * np.sin(quarter / rng.uniform(1.5, 3)))
        for onset, duration in zip(*(x[parts[0].fermata] for x in _times(parts[0])), strict=True):
            pace[(quarter >= onset) & (quarter < onset + duration)] *= rng.uniform(1, 1.5)
        clock = rng.uniform(0.5, 1.5) + (pace.cumsum() - pace) / 8
        frames, truth, mix = round(clock[-1] / HOP), [], 0.0
        for line, own in zip(parts, singers, strict=True):
            onset, duration = _times(line)
            kept = onset < _OPENING
            begin, end = (np.interp(x, quarter, clock)[kept] for x in (onset, onset + duration))
            end -= 0.25 * line.fermata[kept]
            pitch = line.pitch[kept]
            truth.append(Notes(begin, end, pitch, pitch.astype(int), np.ones(len(pitch))))
            slurred = (np.diff(pitch, prepend=pitch[0]) != 0) & (onset[kept] % 1 > 0)
            rows, singer = np.stack([begin, end, pitch], 1), own[rng.integers(len(own))]
            mix += singer.sing(rows, slurred, frames, Manner(0.12, 0.3, 7), rng)[0]
        yield file, fftconvolve(mix, hall(rng, 1.2, -4))[: frames * 160].astype(np.float32), truth


def _times(line: Score) -> tuple[np.ndarray, np.ndarray]:
    assert line.onset is not None and line.duration is not None
    return line.onset, line.duration


def bach10(options: Options) -> Iterator[tuple[Path, np.ndarray, list[Notes]]]:
    folder = options.folder("follow")
    for number in _BACH10[options.split]:
        file, truth = folder / f"bach10_0{number}.mid", []
        clock = read_columns(file.with_suffix(".truth.csv"), ["quarter", "time"])
        for line in read_choir(file).values():
            onset, duration = _times(line)
            begin, end = (
                np.interp(x, clock["quarter"], clock["time"]) for x in (onset, onset + duration)
            )
            truth.append(Notes(begin, end, line.pitch, line.pitch.astype(int), np.ones(len(line))))
        yield file, read_audio(file.with_suffix(".flac"))[0], truth


def notation(options: Options) -> None:
    """Repeated notes, and the score that is written with no beats given."""
    separator, rows, counts = Separator(model=options.model), defaultdict(list), {}
    for label, pieces in {"Sung chorales": chorales_sung, "Bach10": bach10}.items():
        count = np.zeros(3)
        for file, audio, truth in pieces(options):
            free = separator(audio, None, SAMPLE_RATE)
            for notes, own in zip(free.notes.values(), truth, strict=True):
                said, true = repeats(notes), repeats(own)
                count += (abs(said[:, None] - true) < 0.15).any(0).sum(), len(said), len(true)
            strength = [note_onset_strength(n, len(audio) // 160) for n in free.notes.values()]
            plain = replace(free, beats=estimated_beats(np.sum(strength, 0), "auto"))
            for name, result in {
                "default": separator(audio, "auto", SAMPLE_RATE),
                "beats tracked with no prior, and sixteenths": plain,
            }.items():
                rows[f"{label}, {name}"].append(_notated(result, file, truth, options.keep))
        counts[label] = [[count[0] / max(count[1], 1), count[0] / count[2]]]
    print_table(["Repeated notes within 150 ms", "Precision", "Recall"], counts)
    print_table(["Notation, mean of parts", "Rhythm", "Bars"], rows)


def _notated(result: ChoirParts, file: Path, truth: list[Notes], folder: Path) -> np.ndarray:
    write_musicxml(folder / "choir.musicxml", result.notes, result.beats, "a")
    scores = []
    pairs = read_choir(folder / "choir.musicxml").values(), read_choir(file).values()
    for line, whole, own in zip(*pairs, truth, strict=True):
        names = ("pitch", "onset", "duration")
        opening = replace(whole, **{name: getattr(whole, name)[: len(own)] for name in names})
        scores.append(notation_scores(line, opening))
    return np.mean(scores, 0)


def with_score(options: Options) -> None:
    """Where the notes are found, and each part's cents in each bar against its singer's own F0."""
    rows = defaultdict(list)
    for label, pieces in {"Sung chorales": chorales_sung, "Bach10": bach10}.items():
        for file, audio, truth in pieces(options):
            result = Separator(model=options.model, score=file)(audio, None, SAMPLE_RATE)
            onsets = [
                (notes.onset, own.onset)
                for notes, own in zip(result.notes.values(), truth, strict=True)
            ]
            errors = np.concatenate([abs(a[:, None] - b).min(0, initial=9) for a, b in onsets])
            rows[label].append([np.mean(errors <= 0.05), np.mean(errors <= 0.1)])
    print_table(["Onsets with the score, within", "50 ms", "100 ms"], rows)

    times, parts = read_parts(options.folder("choir") / "nino_dios.parts.csv")
    written = hz_to_midi(np.where((hz := np.stack([parts[v] for v in VOICES], 1)) > 0, hz, np.nan))
    lines = Lines(written, written.round(), np.ones_like(written), float(np.diff(times).mean()))
    file = options.keep / "choir.mid"
    write_midi(file, {voice: lines.notes(part) for part, voice in enumerate(VOICES)}, None)
    corpora = Corpora(options.folder("choir").parent, options.keep, ["free_time"])
    separator, pairs = Separator(model=options.model, score=file), defaultdict(list)
    for quartet in zip(*stems(options), strict=True):
        pitch = np.stack([corpora.voice(stem)["pitch"].numpy() for stem in quartet], 1)
        away = 100 * (
            pitch
            - written[
                np.searchsorted(times, HOP * np.arange(len(pitch))).clip(max=len(times) - 1)
            ].round()
        )
        audio = np.sum([read_audio(stem)[0] for stem in quartet], 0)
        for label, samples in {"Quartets": audio, "… in the hall": in_hall(audio, 1.8)}.items():
            followed = separator(samples, None, SAMPLE_RATE).followed
            assert followed is not None
            for bar, span in enumerate(
                zip(followed.bars["onset"], followed.bars["offset"], strict=True)
            ):
                cents = away[slice(*np.rint(np.array(span) / HOP).astype(int))]
                for part, voice in enumerate(VOICES):
                    if len(own := cents[abs(cents[:, part]) < 90, part]) > 40:
                        pairs[label].append((followed.cents[voice][bar], own.mean()))
    rows = defaultdict(list)
    for label, both in pairs.items():
        said, true = np.array(both).T
        known = np.isfinite(said)
        error = abs(said - true)[known]
        figures = error.mean(), np.mean(error < 10), np.corrcoef(said[known], true[known])[0, 1]
        rows[label].append([known.mean(), *figures, abs(true - true.mean()).mean()])
    header = (
        "Measured",
        "Mean error",
        "Within 10 cents",
        "Correlation",
        "Error of the best constant",
    )
    print_table(["Cents of a part in a bar", *header], rows)


@torch.no_grad()
def length(options: Options) -> None:
    """Time and memory on a long recording. Run it first or alone."""
    audio, separator = (
        read_audio(options.folder("choir") / "nino_dios.flac")[0],
        Separator(model=options.model),
    )
    separator(audio[: 5 * SAMPLE_RATE], None, SAMPLE_RATE)
    print("\n| Minutes | Times real time | Process peak, GB |\n|---|---|---|")
    for times in (1, 18):
        with tempfile.TemporaryDirectory() as folder:
            with soundfile.SoundFile(f"{folder}/long.wav", "w", SAMPLE_RATE, 1) as file:
                for _ in range(times):
                    file.write(audio)
            began = time.perf_counter()
            seconds = separator(f"{folder}/long.wav").time[-1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"| {seconds / 60:.1f} | {seconds / (time.perf_counter() - began):.0f} | {peak:.2f} |"
        )


TABLES = length, accuracy, other_music, notation, with_score
