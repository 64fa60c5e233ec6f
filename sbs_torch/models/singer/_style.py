"""A singer's expression: how they glide, prepare, scoop, waver and use vibrato."""

from __future__ import annotations

import numpy as np
import torch

from sbs_torch._values import HOP, Notes, PitchTrack
from sbs_torch.models._contour import Expression, numpy_generator
from sbs_torch.models.dynamics._aligner import running_median
from sbs_torch.models.dynamics._expression import fit_expression
from sbs_torch.models.singer._shrunk import Shrunk, Trait
from sbs_torch.models.singer._takes import sung_pitches

TRAITS = {
    "zeta": Trait("Damping of a glide (under 1 overshoots)", 0.6, 0.15, 0.1, 3),
    "omega": Trait("Speed of a glide, rad/ms", 0.036, 0.01, 0.005, 0.2),
    "preparation": Trait("Dip before a glide, share of the interval", 0.03, 0.04, -0.3, 0.5),
    "scoop_cents": Trait("Scoop after a rest, cents", 50, 50, -600, 600),
    "vibrato_share": Trait("Long notes with vibrato, share", 0.5, 0.3, 0, 1),
    "vibrato_rate": Trait("Vibrato rate, Hz", 5.5, 0.6, 2, 10),
    "vibrato_cents": Trait("Vibrato to each side, cents", 40, 25, 0, 300),
    "vibrato_delay": Trait("Wait before vibrato, s", 0.25, 0.15, 0, 3),
    "fluctuation_cents": Trait("Fine fluctuation, cents", 12, 8, 0, 200),
    "scatter_cents": Trait("Scatter of note levels, cents", 15, 10, 0, 300),
}
_LONG = 70  # frames: enough for a vibrato to show


class Style(Shrunk):
    traits = TRAITS

    def expression(self, count: int, tuning: float, generator: torch.Generator) -> Expression:
        """A performance of ``count`` notes in this style."""
        rng, own = numpy_generator(generator), dict(zip(TRAITS, self.mean, strict=True))

        def about(name: str, spread: float) -> np.ndarray:
            return own[name] * rng.lognormal(0, spread, count)

        return Expression(
            zeta=about("zeta", 0.08),
            omega=1000 * about("omega", 0.08),
            shift_cents=rng.normal(tuning, own["scatter_cents"], count),
            vibrato_rate=about("vibrato_rate", 0.02),
            vibrato_cents=about("vibrato_cents", 0.1) * (rng.random(count) < own["vibrato_share"]),
            vibrato_delay=about("vibrato_delay", 0.15),
            preparation=about("preparation", 0.2),
            scoop_cents=about("scoop_cents", 0.2),
            fluctuation_cents=own["fluctuation_cents"],
        )


def take_traits(track: PitchTrack, notes: Notes) -> np.ndarray:
    """A value for each of ``TRAITS``, or NaN where the take does not show it."""
    sung = sung_pitches(track, notes)
    first = (notes.onset / HOP).round().astype(int)
    stop = np.minimum(
        (notes.offset / HOP).round().astype(int), np.append(first[1:], len(track.pitch))
    )
    kept = np.isfinite(sung) & (stop - first >= 4)
    if kept.sum() < 2:
        return np.full(len(TRAITS), np.nan)
    spans = (torch.from_numpy(x[kept]) for x in (first, stop, 100 * sung))
    fit, _ = fit_expression(torch.from_numpy(100 * track.pitch), *spans)
    glides, long = fit.interval.abs() > 70, torch.from_numpy((stop - first)[kept] >= _LONG)
    shift = fit.level - 100 * torch.from_numpy(notes.midi[kept])
    wide = fit.vibrato.extent > 0
    values = (
        fit.zeta[glides].log().mean().exp(),
        fit.omega[glides].log().mean().exp() / 1000,
        fit.preparation[glides].mean(),
        fit.scoop.nanmedian(),
        wide[long].double().mean(),
        *(part[wide & long].median() for part in fit.vibrato[:3]),
        fit.fluctuation.median(),
        1.48 * (shift - running_median(shift, 8)).abs().median(),
    )
    return np.array(
        [np.clip(float(x), t.low, t.high) for x, t in zip(values, TRAITS.values(), strict=True)]
    )
