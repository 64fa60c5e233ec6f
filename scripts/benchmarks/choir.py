"""The default choir model."""

import resource
import tempfile
import time
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from scipy.signal import fftconvolve

from benchmarks.common import Options, print_table
from sbs_torch._measures import part_scores
from sbs_torch._values import SAMPLE_RATE, hz_to_midi, midi_to_hz
from sbs_torch.features._log_spectrum import log_spectrum
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.scores.reading import read_score
from sbs_torch.io.tables.kinds import read_parts, read_singers
from sbs_torch.models.choir._decode import REST
from sbs_torch.models.choir._parts import LOWEST
from sbs_torch.pipelines.choir.separator import Separator
from sbs_torch.pipelines.networks import load_model
from sbs_torch.train.augment.ensembles import Bank, Players, perform
from sbs_torch.train.augment.note_banks import instrument_bank, recorded_bank

VOICES = ("soprano", "alto", "tenor", "bass")
FONT = Path("/usr/share/sounds/sf2/FluidR3_GM.sf2")
Case = tuple[str, str, np.ndarray, np.ndarray, np.ndarray]  # label, parts, audio, time, Hz


def cases(folder: Path, split: str) -> list[Case]:
    singers = (3, 4) if split == "test" else (1, 2)

    def truth(name: str) -> tuple[np.ndarray, np.ndarray]:
        times, parts = read_parts(folder / f"{name}.parts.csv")
        return times, np.stack([parts[voice] for voice in VOICES], 1)

    stems = np.array(
        [
            [read_audio(folder / "nino_dios_stems" / f"{v}{n}.flac")[0] for v in VOICES]
            for n in singers
        ]
    )
    (times, hz), eight = truth("nino_dios"), stems.sum((0, 1))
    seconds = np.arange(len(eight)) / SAMPLE_RATE
    tail = np.random.default_rng(0).standard_normal(28800) * 1e-3 ** (seconds[:28800] / 1.8)
    hall = eight + fftconvolve(eight, tail / np.linalg.norm(tail))[: len(eight)]
    rate = 2 ** (-1.5 / 12 * seconds / seconds[-1])
    clock = np.cumsum(rate) / SAMPLE_RATE
    slower = np.interp(times, clock, seconds)
    sunk = hz * np.interp(times, clock, rate)[:, None] * (times < clock[-1])[:, None]
    result = [("Quartets", "SATB", quartet.sum(0), times, hz) for quartet in stems]
    result += [
        ("Eight singers", "SATB", eight, times, hz),
        ("… in a hall (1.8 s, as loud as the direct sound)", "SATB", hall, times, hz),
        ("… sinking by 1.5 semitones", "SATB", np.interp(clock, seconds, eight), slower, sunk),
        ("… without the basses, `--parts SAT`", "SAT", stems[:, :3].sum((0, 1)), times, hz[:, :3]),
    ]
    if FONT.exists():
        accompanied = eight + piano(times, hz, len(eight)) * eight.std() / 2
        result.append(
            ("… with a piano doubling the parts, 6 dB softer", "SATB", accompanied, times, hz)
        )
    if split == "test":
        result.append(
            (
                "All 16, half of them heard in training",
                "SATB",
                read_audio(folder / "nino_dios.flac")[0],
                times,
                hz,
            )
        )
    for number in (2, 3, 4, 5) if split == "test" else (1,):
        name = f"bach10_0{number}"
        result.append(("Bach10", "SATB", read_audio(folder / f"{name}.flac")[0], *truth(name)))
    return result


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
    rows, network = defaultdict(list), load_model("choir" if model == "default" else model)
    for label, parts, audio, times, hz in cases(options.folder("choir"), options.split):
        found: Any = Separator(parts, model)(audio, None, SAMPLE_RATE)
        scores = part_scores(found.time, np.stack(list(found.frequency.values()), 1), times, hz)
        alone = np.nan
        if parts == "SATB":
            level, tuning = log_spectrum(torch.from_numpy(audio))
            best = network(level[None]).parts[0].argmax(2)
            lines = midi_to_hz((best + LOWEST + tuning[:, None]).numpy()) * (best != REST).numpy()
            alone = part_scores(found.time, lines, times, hz).mean()
        rows[label].append([*scores, *[np.nan] * (4 - len(scores)), scores.mean(), alone])
    print_table(["Frame F-measure", *VOICES, "Mean", "Network with no chain"], rows)

    separator, lines = Separator(model=model), []
    for name in options.names("solo", ".flac"):
        lines.append(
            sum(
                hz.any()
                for hz in separator(options.folder("solo") / f"{name}.flac").frequency.values()
            )
        )
    print(f"\nSolo takes that give one line: {lines.count(1)} of {len(lines)}")


@torch.no_grad()
def new_voices(options: Options) -> None:
    """Both models on Bach10's chorales, sung with notes cut from the amateurs of ``karaoke/``.

    Neither model has met these tunes or voices. The performances are made as the default's training
    material is, which favours it.
    """
    folder, rows = options.folder("karaoke"), defaultdict(list)
    songs = {singer: name for name, singer in sorted(read_singers(folder).items())}
    banks = [Bank(recorded_bank(folder / "voice" / f"{name}.opus", 0)) for name in songs.values()]
    banks = sorted((b for b in banks if len(b.pitch) > 8), key=lambda b: -np.median(b.pitch))
    sections = [[banks[i] for i in part] for part in np.array_split(np.arange(len(banks)), 4)]
    players = Players(sections, sections, [[]], [])
    rng = np.random.default_rng(int(options.split == "test"))
    separators = {"Default": Separator(model=options.model), "`paper`": Separator(model="paper")}
    for score in sorted(options.folder("follow").glob("bach10*.mid")) * 4:
        audio, lines = perform(read_score(score), players, rng)
        times = np.arange(0, len(audio) / SAMPLE_RATE, 0.01)
        hz = np.zeros((len(times), 4))
        for part, line in enumerate(lines):
            for onset, offset, pitch in line:
                hz[(times >= onset) & (times < offset), part] = midi_to_hz(pitch)
        for label, separator in separators.items():
            found = separator(audio, None, SAMPLE_RATE)
            scores = part_scores(found.time, np.stack([*found.frequency.values()], 1), times, hz)
            rows[label].append([*scores, scores.mean()])
    print_table([f"{len(rows['Default'])} excerpts, {len(banks)} singers", *VOICES, "Mean"], rows)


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


TABLES = length, accuracy, new_voices
