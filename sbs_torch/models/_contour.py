"""The F0 contour of a sung melody: steps through a second-order system, with ornament."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbs_torch._values import HOP, Notes

_LEGATO_GAP = 0.03  # seconds: notes closer than this are joined
PREPARATION_TIME = 0.05
VIBRATO_RAMP = 0.25
SCOOP_TIME = 0.05


@dataclass(frozen=True, eq=False)
class Expression:
    """How a melody is sung. Each field but the last is one number, or an array with one a note."""

    zeta: float | np.ndarray = 0.57
    """Damping ratio (ζ) of the move into the note; under 1 it overshoots."""
    omega: float | np.ndarray = 35.0
    """Natural frequency (Ω) of that move, in radians a second."""
    shift_cents: float | np.ndarray = 0.0
    """How sharp the note is held (d)."""
    vibrato_rate: float | np.ndarray = 5.5
    """In Hz."""
    vibrato_cents: float | np.ndarray = 25.0
    """Extent on each side of the note."""
    vibrato_delay: float | np.ndarray = 0.25
    """Seconds from the onset until vibrato begins to grow."""
    preparation: float | np.ndarray = 0.05
    """Deflection away from the note just before moving to it, as a share of the interval."""
    scoop_cents: float | np.ndarray = 40.0
    """How far below the note the voice enters after a rest."""
    fluctuation_cents: float = 5.0
    """Standard deviation of the random fine fluctuation."""

    @classmethod
    def random(cls, count: int, generator: torch.Generator) -> "Expression":
        """A singer's habits, from plain to operatic, varied over ``count`` notes."""
        rng = numpy_generator(generator)

        def about(low: float, high: float, spread: float) -> np.ndarray:
            return rng.uniform(low, high) * rng.lognormal(0, spread, count)

        return cls(
            zeta=about(0.5, 0.95, 0.15),
            omega=about(30, 60, 0.2),
            shift_cents=rng.normal(0, rng.uniform(2, 12), count),
            vibrato_rate=about(4.8, 6.6, 0.05),
            vibrato_cents=about(0, 1, 0.1) ** 2 * 80,
            vibrato_delay=about(0.05, 0.4, 0.3),
            preparation=about(0, 0.1, 0.4),
            scoop_cents=about(0, 120, 0.5),
            fluctuation_cents=rng.uniform(3, 10),
        )


def numpy_generator(generator: torch.Generator) -> np.random.Generator:
    """A NumPy stream seeded by, and advancing, ``generator``."""
    seed = torch.randint(2**62, (), generator=generator, device=generator.device)
    return np.random.default_rng(int(seed))


def smooth_noise(rng: np.random.Generator, count: int, spacing: float) -> np.ndarray:
    """Noise of about unit variance that takes a new value every ``spacing`` steps."""
    place = np.arange(count) / spacing + rng.random()
    knots = rng.standard_normal(int(count / spacing) + 3) * 1.16
    index, share = place.astype(int), place % 1
    return knots[index] + np.diff(knots)[index] * share**2 * (3 - 2 * share)


def render_contour(
    notes: Notes,
    expression: Expression | None = None,
    *,
    generator: torch.Generator,
    frames: int | None = None,
) -> Tensor:
    """F0 [frames] in Hz every 10 ms, 0 in rests; by default up to the last offset.

    The move to a note begins at its onset, and a note ends early if the next begins first.
    """
    expression = expression or Expression()
    if frames is None:
        frames = round(notes.offset.max(initial=0) / HOP) + 1
    rng = numpy_generator(generator)
    each = {
        name: np.broadcast_to(np.asarray(value, float), len(notes))
        for name, value in vars(expression).items()
    }
    if (each["zeta"] <= 0).any() or (each["omega"] <= 0).any():
        raise ValueError("zeta and omega must be positive")

    target = 100 * notes.pitch + each["shift_cents"]
    next_onset = np.append(notes.onset[1:], math.inf)
    joined = next_onset - notes.offset < _LEGATO_GAP
    first = np.round(notes.onset / HOP).astype(int).clip(0, frames)
    stop = np.round(np.where(joined, next_onset, notes.offset) / HOP).astype(int).clip(0, frames)
    cents = np.full(frames, math.nan)
    rate, extent = np.zeros(frames), np.zeros(frames)
    position = velocity = depth = 0.0
    for note, span in enumerate(map(slice, first, stop)):
        time = np.arange(max(0, span.stop - span.start) + 1) * HOP  # one beyond, to hand over
        scoop = 0.0
        if note == 0 or not joined[note - 1]:
            position, velocity, depth = target[note], 0.0, 0.0
            scoop = each["scoop_cents"][note]
        error, speed = _free_response(
            position - target[note], velocity, each["zeta"][note], each["omega"][note], time
        )
        line = target[note] + error - scoop * np.exp(-time / SCOOP_TIME)
        if joined[note]:
            away = each["preparation"][note + 1] * (target[note] - target[note + 1])
            line += away * np.exp(-(((time[-1] - time) / PREPARATION_TIME) ** 2)) * (time > 0)
        growth = ((time - each["vibrato_delay"][note]) / VIBRATO_RAMP).clip(0, 1)
        width = np.maximum(each["vibrato_cents"][note] * growth, depth * np.exp(-time / 0.05))
        cents[span], extent[span], rate[span] = line[:-1], width[:-1], each["vibrato_rate"][note]
        position, velocity, depth = line[-1], speed[-1], width[-1]

    phase = 2 * np.pi * (rng.random() + HOP * np.cumsum(rate))
    cents += extent * np.sin(phase)
    fluctuation = 0.6 * smooth_noise(rng, frames, 4) + 0.8 * smooth_noise(rng, frames, 25)
    cents += expression.fluctuation_cents * fluctuation
    return torch.from_numpy(np.nan_to_num(440 * 2 ** ((cents - 6900) / 1200))).float()


def _free_response(
    position: float, velocity: float, zeta: float, omega: float, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Position and velocity of x'' + 2ζΩx' + Ω²x = 0, in closed form."""
    root = np.sqrt(complex(zeta**2 - 1)) or 1e-6  # the poles meet at critical damping
    poles = omega * np.array([-zeta + root, -zeta - root])
    amounts = np.array([velocity - poles[1] * position, poles[0] * position - velocity])
    modes = np.exp(np.outer(time, poles)) * amounts / (poles[0] - poles[1])
    return modes.sum(1).real, (modes * poles).sum(1).real
