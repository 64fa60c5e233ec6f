"""The F0 dynamics paper's Table 1, and what its figures depend on. ``align`` lists the tables."""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize, signal

from benchmarks.common import Options
from sbs_torch._values import PitchTrack, midi_to_hz
from sbs_torch.models.dynamics import DynamicsModel
from sbs_torch.models.dynamics._alignment import published
from sbs_torch.pipelines.align.aligner import Aligner
from sbs_torch.pipelines.sources import listed_score

HOP_MS = 5
SEEDS = {"validation": 0, "test": 1000}
# (ζ, Ω in rad/ms) of overshoot and of preparation, then vibrato extent in cents and rate in Hz.
PAPER_VOICES = (
    ((0.570, 0.0363), (0.675, 0.0363), 83.0, 6.25),
    ((0.518, 0.0312), (0.660, 0.0287), 33.5, 4.70),
)
OTHER_VOICES = (((0.35, 0.0500), *PAPER_VOICES[0][1:]), ((0.80, 0.0240), *PAPER_VOICES[1][1:]))
SHIFTS = -25, 0, 25
C0 = 12.0  # the MIDI pitch taken for 0 cents, which the paper does not give


class Recipe(NamedTuple):
    """A reading of how the paper made its contours."""

    preparation: bool = True
    vibrato: bool = True
    low_pass: int = 2  # the order of the fluctuation's filter; 0 leaves it white
    discrete: bool = False  # whether glides follow the model's difference equation
    origin: float | None = None  # where the system is at rest, if not on the first note
    step_noise: float = 0.0  # σ_u


PLAIN = Recipe()


def melodies(split: str, *, nursery: bool = False) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pitches and frame counts of the openings of 16 chorales or nursery songs, each 11.4 s long.

    Repeated notes are joined and rests held over, since a contour alone cannot show them.
    """
    from music21 import corpus

    first, tunes = 101 if split == "test" else 1, []
    songs = (corpus.parse("essenFolksong/kinder0", number=first + k) for k in range(16))
    for piece in songs if nursery else corpus.chorales.Iterator(first, first + 15):
        notes = list(piece.parts[0].flatten().notes)[:26]
        pitch, onset = np.array([(note.pitch.midi, note.offset) for note in notes], float).T
        changes = np.diff(pitch, prepend=0) != 0
        pitch, onset = pitch[changes], onset[changes] - onset[0]
        tunes.append(
            (pitch[:-1], np.diff((onset / onset[-1] * 11400 / HOP_MS).round()).astype(int))
        )
    return tunes


def taps(zeta: float, omega: float) -> list[float]:
    phi = 1 / (omega * HOP_MS)
    return [1 + 2 * phi * zeta + phi**2, -2 * phi * (zeta + phi), phi**2]


def step_response(zeta: float, omega: float, *, discrete: bool) -> np.ndarray:
    if discrete:
        return signal.lfilter([1], taps(zeta, omega), np.ones(200))
    system = signal.lti([omega**2], [1, 2 * zeta * omega, omega**2])
    return system.step(T=np.arange(200.0) * HOP_MS)[1]


def synthesise(
    tune: tuple, voice: tuple, shift: float, rng: np.random.Generator, recipe: Recipe = PLAIN
) -> np.ndarray:
    """The paper's recipe, in MIDI every 5 ms.

    Preparation is the reversed step response from where it first reaches its target. Vibrato grows
    over 0.2 s from 0.2 s into each note.
    """
    (pitch, frames), (overshoot, preparation, extent, rate) = tune, voice
    steps = 100 * np.repeat(pitch, frames) + shift
    before = steps[0] if recipe.origin is None else 100 * recipe.origin
    jumps, count = np.diff(steps, prepend=before), len(steps)
    cents = (
        steps + np.convolve(jumps, step_response(*overshoot, discrete=recipe.discrete) - 1)[:count]
    )
    ringing = step_response(*preparation, discrete=recipe.discrete) - 1
    ringing = ringing[(ringing >= 0).argmax() :] * recipe.preparation
    cents -= np.convolve(np.append(0, jumps[1:])[::-1], ringing)[:count][::-1]
    age = np.concatenate([np.arange(n) for n in frames]) * HOP_MS / 1000
    depth = np.convolve((age / 0.2 - 1).clip(0, 1), np.ones(10) / 10, "same") * recipe.vibrato
    cycles = rate * np.arange(count) * HOP_MS / 1000 + rng.random()
    cents += extent * depth * np.sin(2 * np.pi * cycles)
    if recipe.step_noise:
        cents += signal.lfilter([1], taps(*overshoot), rng.normal(0, recipe.step_noise, count))
    noise = rng.standard_normal(count)
    if recipe.low_pass:
        low_pass = signal.butter(recipe.low_pass, 10, fs=1000 / HOP_MS, output="sos")
        noise = signal.sosfilt(low_pass, noise)
    return (cents + 20 * noise / abs(noise).mean()) / 100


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
        for tune, voice, shift in product(tunes, voices, SHIFTS):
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


def without_long_rests(tune: tuple) -> tuple[np.ndarray, np.ndarray]:
    """Over the same time. An interlude held over would leave the other notes under 0.1 s."""
    pitch, frames = tune
    ends = frames.clip(max=4 * np.median(frames)).cumsum()
    return pitch, np.diff((ends / ends[-1] * frames.sum()).round(), prepend=0).astype(int)


def by_regression(f0: np.ndarray, steps: np.ndarray) -> tuple[float, float]:
    """ζ and Ω of highest likelihood if σ_s is 0 and the steps are known. It needs no search."""
    past = np.column_stack([f0[1:-1], f0[:-2]]) - steps[2:, None]
    last, earlier = np.linalg.lstsq(past, (f0 - steps)[2:], rcond=None)[0]
    first_tap = 1 / (1 - last - earlier)
    phi = np.sqrt(-earlier * first_tap)
    return (first_tap - 1 - phi**2) / (2 * phi), 1 / (phi * HOP_MS)


def print_fit(label: str, cases: list[tuple], recipe: Recipe, seed: int, iterations: int) -> None:
    """With no ``iterations``, the fit is ``by_regression``."""
    rng, model, rows = np.random.default_rng(seed), DynamicsModel(per_note=False), []
    sung = [synthesise(tune, voice, shift, rng, recipe) for tune, voice, shift in cases]
    scores = [torch.tensor(tune[0]) for tune, _, _ in cases]
    contours = model.contours([*map(torch.tensor, sung)], scores, origin=recipe.origin)
    fits = [model.fit(contours, iterations=count).parameters for count in (0, iterations)]
    for index, ((pitch, frames), (true, *_), shift) in enumerate(cases):
        note, steps = np.repeat(range(len(pitch)), frames), np.repeat(pitch, frames)
        starts = (fit.starts[index, 1 : len(pitch)].numpy() for fit in fits)
        right = [np.mean(np.searchsorted(x, np.arange(len(note)) + 0.5) == note) for x in starts]
        phi, zeta, found = (x[index, 0].item() for x in fits[1][1:4])
        omega = 1 / (phi * HOP_MS)
        if not iterations:
            zeta, omega = by_regression(sung[index], steps + shift / 100)
            right, found = [np.nan, np.nan], np.nan
        drive = 100 * (steps - (pitch[0] if recipe.origin is None else recipe.origin))
        apart = np.subtract(*(signal.lfilter([1], taps(*x), drive) for x in (true, (zeta, omega))))
        errors = zeta - true[0], omega - true[1], found - shift
        rows.append([*right, np.sqrt(np.mean(apart**2)), *errors])
    alone, frames, cents = np.mean(rows, 0)[:3]
    zeta, omega, shift = np.sqrt(np.mean(np.square(rows), 0))[3:]
    cells = f"{alone:.1%} | {frames:.1%} | {zeta:.3f} | {omega:.4f} | {shift:.1f} | {cents:.1f}"
    print(f"| {label} | {cells.replace('nan%', '').replace('nan', '')} |", flush=True)


def causes(options: Options) -> None:
    """From contours drawn from the published model to its paper's, one change at a time."""
    chorales = [*map(without_long_rests, melodies(options.split))]
    nursery = melodies(options.split, nursery=True)
    drawn = Recipe(preparation=False, vibrato=False, low_pass=0, discrete=True, step_noise=30)
    whole = Recipe(discrete=True)
    steep = whole._replace(origin=C0, low_pass=8)
    rows = [
        ("1. Drawn from the model, 20 iterations", drawn, chorales, 20),
        ("2. Drawn from the model", drawn, chorales, 60),
        ("3. Preparation and white noise", whole._replace(vibrato=False, low_pass=0), chorales, 60),
        ("4. Row 3 with vibrato", whole._replace(low_pass=0), chorales, 60),
        ("5. Row 3 with its noise low-passed", whole._replace(vibrato=False), chorales, 60),
        ("6. Both: the paper's recipe", whole, chorales, 60),
        ("7. Row 6 by regression on the true notes", whole, chorales, 0),
        ("8. Row 6 filtered from 0 cents", whole._replace(origin=C0), chorales, 60),
        ("9. Row 8 with a steep low-pass", steep, chorales, 60),
        ("10. Row 9 on nursery songs", steep, nursery, 60),
        ("11. Row 10 from the first note", steep._replace(origin=None), nursery, 60),
        ("12. Row 10 with continuous glides", steep._replace(discrete=False), nursery, 60),
    ]
    print("\n| Contours | Frames, Viterbi alone | Frames right | ζ | Ω | d | Curve |")
    print("|---|---|---|---|---|---|---|")
    for label, recipe, tunes, iterations in rows:
        cases = list(product(tunes, PAPER_VOICES, SHIFTS))
        print_fit(label, cases, recipe, SEEDS[options.split], iterations)
