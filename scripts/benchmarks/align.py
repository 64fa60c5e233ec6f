"""Alignment, and the measures of expression."""

import resource
import time
from collections import defaultdict
from dataclasses import replace
from itertools import cycle, product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from scipy import optimize, signal

from benchmarks.common import Options, held_out, print_table
from benchmarks.performances import labelled_songs
from benchmarks.songs import karaoke_names
from sbs_torch._measures import onset_share
from sbs_torch._values import Notes, PitchTrack, midi_to_hz
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.scores.reading import read_melody
from sbs_torch.io.tables.kinds import read_columns, read_notes, read_pitch_track
from sbs_torch.models._contour import Expression, render_contour
from sbs_torch.models.dynamics import DynamicsModel
from sbs_torch.models.dynamics._alignment import published
from sbs_torch.models.singer._style import TRAITS
from sbs_torch.pipelines.align.aligner import Aligner
from sbs_torch.pipelines.profiles import POPULATION, load_profile
from sbs_torch.pipelines.render import render
from sbs_torch.pipelines.sources import listed_score
from sbs_torch.pipelines.transcribe.transcriber import Transcriber

HOP_MS = 5
SEEDS = {"validation": 0, "test": 1000}
# (ζ, Ω in rad/ms) of overshoot and of preparation, then vibrato extent in cents and rate in Hz.
PAPER_VOICES = (
    ((0.570, 0.0363), (0.675, 0.0363), 83.0, 6.25),
    ((0.518, 0.0312), (0.660, 0.0287), 33.5, 4.70),
)
OTHER_VOICES = (((0.35, 0.0500), *PAPER_VOICES[0][1:]), ((0.80, 0.0240), *PAPER_VOICES[1][1:]))


def melodies(split: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pitches and frame counts of 16 chorale openings, each 11.4 s long.

    Repeated notes are joined and rests held over, since a contour alone cannot show them.
    """
    from music21 import corpus

    tunes = []
    for chorale in corpus.chorales.Iterator(*((101, 116) if split == "test" else (1, 16))):
        notes = list(chorale.parts[0].flatten().notes)[:26]
        pitch, onset = np.array([(note.pitch.midi, note.offset) for note in notes], float).T
        changes = np.diff(pitch, prepend=0) != 0
        pitch, onset = pitch[changes], onset[changes] - onset[0]
        tunes.append(
            (pitch[:-1], np.diff((onset / onset[-1] * 11400 / HOP_MS).round()).astype(int))
        )
    return tunes


def step_response(zeta: float, omega: float) -> np.ndarray:
    system = signal.lti([omega**2], [1, 2 * zeta * omega, omega**2])
    return system.step(T=np.arange(200.0) * HOP_MS)[1]


def synthesise(tune: tuple, voice: tuple, shift: float, rng: np.random.Generator) -> np.ndarray:
    """The paper's recipe, in MIDI every 5 ms.

    Preparation is the reversed step response from where it first reaches its target. Vibrato grows
    over 0.2 s from 0.2 s into each note.
    """
    (pitch, frames), (overshoot, preparation, extent, rate) = tune, voice
    steps = 100 * np.repeat(pitch, frames)
    jumps, count = np.diff(steps, prepend=steps[0]), len(steps)
    ringing = step_response(*preparation) - 1
    ringing = ringing[(ringing >= 0).argmax() :]
    cents = steps + np.convolve(jumps, step_response(*overshoot) - 1)[:count]
    cents -= np.convolve(jumps[::-1], ringing)[:count][::-1]
    age = np.concatenate([np.arange(n) for n in frames]) * HOP_MS / 1000
    depth = np.convolve((age / 0.2 - 1).clip(0, 1), np.ones(10) / 10, "same")
    cents += (
        extent
        * depth
        * np.sin(2 * np.pi * (rate * np.arange(count) * HOP_MS / 1000 + rng.random()))
    )
    noise = signal.sosfilt(
        signal.butter(2, 10, fs=1000 / HOP_MS, output="sos"), rng.standard_normal(count)
    )
    return (cents + 20 * noise / abs(noise).mean() + shift) / 100


def viterbi_then_fit(pitch: np.ndarray, score: np.ndarray) -> dict[str, np.ndarray]:
    """The paper's comparison: cut the F0 by Viterbi alone, then fit each note on its own."""
    model = DynamicsModel()
    contours = model.contours([torch.tensor(pitch)], [torch.tensor(score)])
    starts = model.fit(contours, iterations=0).parameters.starts[0].numpy()
    fits = []
    for index, sung in enumerate(np.split(pitch, starts[1:])[1:], 1):
        ms, before, target = np.arange(len(sung)) * HOP_MS, score[index - 1], score[index]

        def error(x: np.ndarray, ms=ms, sung=sung, before=before, target=target) -> np.ndarray:  # type: ignore[no-untyped-def]
            root, turn = np.sqrt(1 - x[0] ** 2), x[1] * ms
            left = np.exp(-x[0] * turn) * (np.cos(root * turn) + x[0] / root * np.sin(root * turn))
            return target + x[2] / 100 + (before - target) * left - sung

        bounds = [0.05, 0.005, -200], [0.99, 0.2, 200]
        fits.append(
            optimize.least_squares(
                error, [0.57, 0.035, 0], bounds=bounds, x_scale=[1, 0.05, 100], max_nfev=10
            ).x
        )
    zeta, omega, shift = np.transpose(fits)
    return {"onset": starts * HOP_MS / 1000, "zeta": zeta, "omega": omega, "shift_cents": shift}


def table1(options: Options) -> None:
    """The paper's Table 1, on synthesised contours."""
    default, tunes = Aligner(), melodies(options.split)
    shared = DynamicsModel(per_note=False)
    methods = {
        "Viterbi, then a fit": viterbi_then_fit,
        "`paper --shared`": lambda f0, score: (
            published(shared, torch.tensor(f0), torch.tensor(score)).notes
        ),
        "Default": lambda f0, score: (
            default(PitchTrack(midi_to_hz(f0[::2])), listed_score(score)).notes
        ),
    }
    for title, voices in (("The paper's voices", PAPER_VOICES), ("Other voices", OTHER_VOICES)):
        rng, errors = np.random.default_rng(SEEDS[options.split]), defaultdict(list)
        for tune, voice, shift in product(tunes, voices, (-25, 0, 25)):
            f0, truth = synthesise(tune, voice, shift, rng), np.repeat(range(len(tune[0])), tune[1])
            errors["The prior's mean"].append(
                [np.nan, 0.57 - voice[0][0], 1 / 28.7 - voice[0][1], shift]
            )
            for label, method in methods.items():
                notes = method(f0, tune[0])
                found = np.searchsorted(
                    notes["onset"][1:], (np.arange(len(f0)) + 0.5) * HOP_MS / 1000
                )
                estimates = [np.nanmean(notes[name]) for name in ("zeta", "omega", "shift_cents")]
                errors[label].append(
                    [np.mean(found == truth), *np.subtract(estimates, [*voice[0], shift])]
                )
        print(f"\n| {title} | Frames right | ζ | Ω | d |\n|---|---|---|---|---|")
        for label, rows in errors.items():
            zeta, omega, shift = np.sqrt(np.mean(np.square(rows), 0))[1:]
            print(
                f"| {label} | {np.mean(rows, 0)[0]:.1%} | {zeta:.3f} | {omega:.4f} | {shift:.1f} |",
                flush=True,
            )


def lyrics(options: Options) -> None:
    """Songs with words, from their audio and score, and from F0 and a list of pitches."""
    folder, rows, warned = options.folder("lyrics"), defaultdict(list), defaultdict(list)
    songs = labelled_songs(folder, options.names("lyrics", ".opus"))
    default, paper, tracker = Aligner(options.model), Aligner("paper"), Transcriber("bayes")
    scores = [score for score, _ in songs.values()]
    for (name, (score, truth)), other in zip(songs.items(), [*scores[1:], scores[0]], strict=True):
        audio, pitches = folder / f"{name}.opus", listed_score(score.pitch)
        track, result = tracker(audio).track, default(audio, score)
        first, last = track.time[track.frequency > 0][[0, -1]]
        assert score.onset is not None and score.duration is not None
        written = np.interp(score.onset, [0, score.onset[-1] + score.duration[-1]], [first, last])
        for label, onset in {
            "Default, from audio and the score": result.notes["onset"],
            "Default, from F0 and a list of pitches": default(track, pitches).notes["onset"],
            "`paper`": paper(audio, score).notes["onset"],
            "The written rhythm, stretched over the singing": written,
        }.items():
            rows[label].append([onset_share(onset, truth, limit) for limit in (0.05, 0.1)])
        warned["Its own score"].append(not result.matches)
        warned["Another song's"].append(not default(audio, other).matches)
    print_table([f"{len(songs)} songs, onsets within", "50 ms", "100 ms"], rows)
    print_table(["Aligned to", "Share warned of"], warned)


def backed(options: Options) -> None:
    """The same songs from their audio and score: dry, and over unheard backings at equal power."""
    folder, rows, aligner = options.folder("lyrics"), defaultdict(list), Aligner(options.model)
    backings = [options.folder("karaoke") / "backing" / f"{x}.opus" for x in karaoke_names(options)]
    songs = labelled_songs(folder, options.names("lyrics", ".opus"))
    for (name, (score, truth)), backing in zip(songs.items(), cycle(backings)):
        voice, rate = read_audio(folder / f"{name}.opus")
        band = np.resize(read_audio(backing)[0], len(voice))
        song = voice + band * np.linalg.norm(voice) / np.linalg.norm(band)
        for label, samples in (("Dry", voice), ("Over a backing", song)):
            result = aligner(samples, score, rate)
            shares = [onset_share(result.notes["onset"], truth, limit) for limit in (0.05, 0.1)]
            rows[label].append([*shares, len(result.unmatched) > 0])
    print_table(
        [f"{len(songs)} songs", "Within 50 ms", "100 ms", "Said to have spare singing"], rows
    )


def sight(options: Options) -> None:
    """Amateur sight-singing from F0 and a list of pitches. The default was tuned on all of it."""
    folder, rows = options.folder("sight"), defaultdict(list)
    names = sorted(path.name.removesuffix(".f0.csv") for path in folder.glob("*.f0.csv"))
    for label, aligner in (("`paper`", Aligner("paper")), ("Default", Aligner(options.model))):
        for name in names:
            result = aligner(folder / f"{name}.f0.csv", read_melody(folder / f"{name}.score.csv"))
            truth = read_columns(folder / f"{name}.sung.csv", ["onset"])["onset"]
            rows[label].append([onset_share(result.notes["onset"], truth), not result.matches])
    print_table([f"{len(names)} takes", "Onsets within 100 ms", "Share warned of"], rows)


def expression(options: Options) -> None:
    """Vibrato on generated notes of 0.9 to 2 s, and a profile's values after rendering."""
    rng, aligner = np.random.default_rng(SEEDS[options.split]), Aligner()
    errors: list[tuple[float, float]] = []
    for seed in range(SEEDS[options.split], SEEDS[options.split] + 20):
        tune, ends = 60 + rng.permutation(12), 0.3 + np.cumsum(rng.uniform(0.9, 2, 12))
        notes = Notes(np.append(0.3, ends[:-1]), ends, tune * 1.0, tune, np.ones(12))
        rate, cents = rng.uniform(4.5, 7, 12), rng.uniform(25, 110, 12)
        style = Expression(vibrato_rate=rate, vibrato_cents=cents)
        contour = render_contour(notes, style, generator=torch.Generator().manual_seed(seed))
        found = aligner(PitchTrack(contour.double().numpy()), listed_score(tune)).notes
        errors += zip(found["vibrato_rate"] - rate, found["vibrato_cents"] / cents - 1, strict=True)
    within = abs(np.array(errors)) <= [0.2, 0.1]
    print_table(["Vibrato", "Rate within 0.2 Hz", "Extent within 10%"], {"240 notes": list(within)})

    wanted = dict(zip(TRAITS, (0.4, 0.05, 0.08, 90, 1, 6.3, 70, 0.3, 5, 8), strict=True))
    usual = load_profile(POPULATION)
    singer = replace(usual, _style=usual._style._replace(mean=np.array([*wanted.values()])))
    tune = np.concatenate([60 + rng.permutation(12) for _ in range(4)])
    found = aligner(
        render(tune, singer, bpm=50, seed=SEEDS[options.split]), listed_score(tune)
    ).notes
    found["preparation"] = found["preparation_cents"] / abs(100 * np.diff(tune, prepend=np.nan))
    rows = {name: [[wanted[name], np.nanmedian(found[name])]] for name in wanted if name in found}
    print_table(["Rendered, then aligned", "Profile", "Median found"], rows)


def timed(song: Path, times: int, model: str) -> str:
    """A song, ``times`` times over, after a first call that loads the kernels."""
    track, notes = read_pitch_track(Path(f"{song}.f0.csv")), read_notes(Path(f"{song}.notes.csv"))
    seconds, aligner = len(track.frequency) * track.hop, Aligner(model)
    opening = PitchTrack(track.frequency[: round(notes.offset[9] * 100)])
    aligner(opening, listed_score(notes.pitch[:10]))
    onset = np.concatenate([notes.onset + seconds * k for k in range(times)])
    score = listed_score(np.tile(notes.pitch, times))
    score = replace(score, onset=onset, duration=np.tile(notes.offset - notes.onset, times))
    began = time.perf_counter()
    result = aligner(PitchTrack(np.tile(track.frequency, times)), score)
    spent = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    cells = f"{times * seconds / 60:.1f} | {spent:.1f} | {times * seconds / spent:.0f} | {peak:.2f}"
    return f"| `{model}` | {cells} | {onset_share(result.notes['onset'], onset):.2f} |"


def length(options: Options) -> None:
    """Each row in a process of its own, whose peak memory includes importing torch."""
    song = options.folder("pop") / held_out(options.folder("pop"), ".f0.csv", "test")[0]
    print("\n| Model | Minutes | Seconds | Times real time | Process peak, GB | Within 100 ms |")
    print("|---|---|---|---|---|---|")
    for model, times in product(("default", "paper"), (1, 10)):
        with get_context("spawn").Pool(1) as pool:
            print(pool.apply(timed, (song, times, model)), flush=True)


TABLES = length, lyrics, backed, sight, table1, expression
