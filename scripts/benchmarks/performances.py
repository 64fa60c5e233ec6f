"""Performances with their scores and true onsets, on which no follower or aligner was tuned."""

import subprocess
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import mido
import numpy as np
import soundfile

from benchmarks.common import Options
from sbs_torch._values import SAMPLE_RATE, InputError, Score
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.scores.reading import read_melody, read_score
from sbs_torch.io.tables.kinds import read_notes, write_table
from sbs_torch.models._contour import smooth_noise

FONT = Path("/usr/share/sounds/sf2/TimGM6mb.sf2")
PIANO, QUARTET = (0,), (40, 40, 41, 42)  # General MIDI programs
PIECES = {  # in music21's corpus: quarter notes to a minute, and who plays
    "joplin/maple_leaf_rag.mxl": (80, PIANO),
    "cpebach/h186.mxl": (66, PIANO),
    "schumann_clara/polonaise_op1n1.mxl": (90, PIANO),
    "schumann_clara/polonaise_op1n3.mxl": (90, PIANO),
    "haydn/opus74no1/movement2.mxl": (60, QUARTET),
    "beethoven/opus18no1/movement1.mxl": (140, QUARTET),
    "mozart/k155/movement2.mxl": (72, QUARTET),
    "mozart/k80/movement1.mxl": (66, QUARTET),
}
SECONDS = 75
_TICKS = 960


def labelled_songs(folder: Path, names: list[str]) -> dict[str, tuple[Score, np.ndarray]]:
    """Each song's score and sung onsets, for those whose labels leave out no written note."""
    songs = {}
    for name in names:
        score, notes = (
            read_melody(folder / f"{name}.musicxml"),
            read_notes(folder / f"{name}.notes.csv"),
        )
        if np.array_equal(score.pitch, notes.pitch):
            songs[name] = score, notes.onset
    return songs


def sung(options: Options) -> Path:
    """The songs of ``lyrics/`` as a folder of ``X.flac``, ``X.mid`` and ``X.truth.csv``."""
    source, folder = options.folder("lyrics"), options.keep / "sung"
    names = sorted(path.stem for path in source.glob("*.opus"))
    for name, (score, onset) in labelled_songs(source, names).items():
        if not (folder / f"{name}.truth.csv").exists():
            _save(folder, name, score, onset, *read_audio(source / f"{name}.opus"))
    return folder


def played(options: Options) -> Path:
    """The openings of ``PIECES`` as such a folder, played by FluidSynth with random rubato."""
    spec, folder = find_spec("music21"), options.keep / "played"
    assert spec is not None and spec.origin is not None
    for seed, (piece, (bpm, programs)) in enumerate(PIECES.items()):
        name = piece.removesuffix(".mxl").replace("/", "_")
        if not (folder / f"{name}.truth.csv").exists():
            score = _opening(read_score(Path(spec.origin).parent / "corpus" / piece), bpm)
            onset, audio = perform(score, programs, np.random.default_rng(seed), options.keep)
            _save(folder, name, score, onset, audio, SAMPLE_RATE)
    return folder


def perform(
    score: Score, programs: tuple[int, ...], rng: np.random.Generator, scratch: Path
) -> tuple[np.ndarray, np.ndarray]:
    """Each note's onset, and the audio.

    The tempo lies within a fifth of the written one and sways by 12% over phrases and 5% from beat
    to beat. Each note starts some 12 ms off, and has its own loudness and length.
    """
    assert score.onset is not None and score.duration is not None
    if not FONT.exists():
        raise InputError(f"{FONT}: no such file; install fluidsynth and timgm6mb-soundfont")
    beats = int((score.onset + score.duration).max()) + 1
    sway = rng.uniform(-0.2, 0.2) + 0.12 * smooth_noise(rng, beats, 6) + rng.normal(0, 0.05, beats)
    clock = 0.5 + np.append(0, np.cumsum(np.exp(sway) * 60 / score.bpm_at(0)))
    ends = score.onset + score.duration * rng.uniform(0.75, 0.98, len(score))
    onset, offset = (np.interp(x, np.arange(beats + 1), clock) for x in (score.onset, ends))
    onset += rng.normal(0, 0.012, len(score))
    velocity = rng.normal(75, 10, len(score)).clip(30, 120)
    notes = onset, np.maximum(offset, onset + 0.03), score.pitch, score.part, velocity
    _write_midi(scratch / "performance.mid", np.stack(notes, 1), 60, 4, programs)
    flags = f"-ni -g0.4 -r{SAMPLE_RATE} -F performance.wav {FONT} performance.mid"
    subprocess.run(["fluidsynth", *flags.split()], cwd=scratch, check=True, capture_output=True)
    audio = soundfile.read(scratch / "performance.wav", dtype="float32")[0].mean(1)
    return onset, audio + rng.normal(0, 0.005 * audio.std(), len(audio)).astype(np.float32)


def _opening(score: Score, bpm: float) -> Score:
    assert score.onset is not None
    kept = score.onset < SECONDS * bpm / 60
    names = "pitch", "onset", "duration", "part", "fermata"
    notes = {name: getattr(score, name)[kept] for name in names}
    return replace(score, **notes, tempos=np.array([[0.0, bpm]]))


def _save(
    folder: Path, name: str, score: Score, onset: np.ndarray, audio: np.ndarray, rate: int
) -> None:
    """A chord's true time is the mean of its notes'."""
    assert score.onset is not None and score.duration is not None
    folder.mkdir(exist_ok=True)
    soundfile.write(folder / f"{name}.flac", audio / max(abs(audio).max(), 1), rate)
    start = (score.onset * _TICKS).round() / _TICKS
    notes = start, start + score.duration, score.pitch, score.part, np.full(len(score), 80)
    bar = float(np.median(np.diff(score.bars[:, 0])))
    _write_midi(folder / f"{name}.mid", np.stack(notes, 1), float(score.bpm_at(0)), bar, (0,) * 4)
    quarter, chord = np.unique(start, return_inverse=True)
    time = np.bincount(chord, onset) / np.bincount(chord)
    write_table(folder / f"{name}.truth.csv", {"time": np.sort(time), "quarter": quarter})


def _write_midi(
    path: Path, notes: np.ndarray, bpm: float, bar: float, programs: tuple[int, ...]
) -> None:
    """Rows of start and end in quarter notes, pitch, channel and velocity; ``bar`` in quarters."""
    numerator, denominator = (int(bar), 4) if bar == int(bar) else (round(2 * bar), 8)
    track = mido.MidiTrack(
        [
            mido.MetaMessage("set_tempo", tempo=mido.bpm2tempo(bpm)),
            mido.MetaMessage("time_signature", numerator=numerator, denominator=denominator),
            *(mido.Message("program_change", channel=c, program=p) for c, p in enumerate(programs)),
        ]
    )
    events = sorted(
        (round(time * _TICKS), int(velocity), int(channel), int(pitch))
        for start, end, pitch, channel, loudness in notes
        for time, velocity in ((start, loudness), (end, 0))
    )
    now = 0
    for tick, velocity, channel, pitch in events:
        note = {"channel": channel, "note": pitch, "velocity": velocity}
        track.append(mido.Message("note_on", time=tick - now, **note))
        now = tick
    mido.MidiFile(ticks_per_beat=_TICKS, tracks=[track]).save(path)
