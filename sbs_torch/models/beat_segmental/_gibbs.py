"""The blocked Gibbs and Metropolis–Hastings sampler that the untrained grid models share."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from sbs_torch.models import _diagnostics, _random
from sbs_torch.models._metropolis import Expansion
from sbs_torch.models.beat_segmental._melody import Melody
from sbs_torch.models.beat_segmental._songs import Songs
from sbs_torch.ops import BeatSegmental
from sbs_torch.ops._beat_segmental import cell_of_frame
from sbs_torch.ops._lattices import within

_FEWEST_SWEEPS = 8  # that R-hat can be taken from

Known = TypeVar("Known")


class Parameters(NamedTuple):
    """One draw per song. The tables are log probabilities and the scales are in cents."""

    initial: Tensor  # π [B, K]
    transition: Tensor  # A [B, K, K]
    shift: Tensor  # ρ [B, W]
    motion_scale: Tensor  # c [B]
    base_scale: Tensor  # d [B]
    tuning: Tensor  # [B]


class Counts(NamedTuple):
    """How often a path uses each entry of the tables."""

    initial: Tensor
    transition: Tensor
    shift: Tensor


class Residuals(NamedTuple):
    """What the Cauchy density sees of a path, each [B, T]."""

    cents: Tensor  # from the cell's semitone
    motion: Tensor
    weight: Tensor  # 0 for a frame that is unvoiced or in a rest

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        height, depth = cauchy_parts(self.cents, self.motion, parameters)
        return (self.weight * (height - depth)[:, 0]).sum(1)

    def expand(self, point: Tensor) -> Expansion:
        """The log likelihood about [B, 3] values of log c, log d and the tuning."""
        moving, base = point[:, :1].exp() * self.motion, point[:, 1:2].exp()
        scale, off = (moving + base).clamp(min=1e-6), self.cents - point[:, 2:]
        square = scale.square()
        spread = torch.addcmul(square, off, off)
        wider, share, rest = 1 - 2 * square / spread, moving / scale, base / scale

        def total(weight: Tensor, values: Tensor) -> Tensor:
            return (weight[:, None] @ values[..., None])[:, 0, 0]

        of_motion, of_base = self.weight * share, self.weight * rest
        pulls = total(of_motion, wider), total(of_base, wider), 2 * total(self.weight, off / spread)
        # Fisher's information: 1/2 for a Cauchy's log scale, and 1/2λ² for its centre.
        both, none = total(of_motion, rest), torch.zeros_like(pulls[0])
        rows = (
            (total(of_motion, share), both, none),
            (both, total(of_base, rest), none),
            (none, none, (self.weight / square).sum(1)),
        )
        curvature = torch.stack([entry for row in rows for entry in row], 1).view(-1, 3, 3) / 2
        value = (self.weight * (scale / spread).log()).sum(1)
        return Expansion(value, torch.stack(pulls, 1), curvature)


class Posterior(NamedTuple):
    best: Parameters
    """Per song, the draw of highest marginal likelihood."""

    draws: dict[str, Tensor]
    """[B, chains, draws] of the scalar parameters and the log likelihood, after the burn-in."""

    def r_hat(self) -> dict[str, Tensor]:
        return {name: _diagnostics.r_hat(draws) for name, draws in self.draws.items()}

    def effective_sample_size(self) -> dict[str, Tensor]:
        return {name: _diagnostics.effective_sample_size(x) for name, x in self.draws.items()}


def cauchy_parts(
    cents: Tensor, motion: Tensor, parameters: Parameters, states: int = 1
) -> tuple[Tensor, Tensor]:
    """The log density is the first, [B, 1, T], less the second, [B, states, T].

    The frames lie [B, T] ``cents`` above the lowest of these semitones. The scale is c·|Δx| + d.
    They come last because torch does not vectorise along so few states.
    """
    scale = torch.addcmul(parameters.base_scale[:, None], parameters.motion_scale[:, None], motion)
    scale = scale.clamp(min=1e-6)[:, None]
    semitones = 100 * torch.arange(states, device=cents.device, dtype=cents.dtype)
    deviation = (cents - parameters.tuning[:, None])[:, None] - semitones[:, None]
    return (scale / math.pi).log(), deviation.square_().add_(scale.square()).log_()


@dataclass(frozen=True, eq=False)
class _Runs(Songs):
    """A fit's own copy of the songs, which nothing changes while it lasts."""

    known: dict[Any, Any] = field(default_factory=dict)


def once_a_fit(method: Callable[[Any, Songs], Known]) -> Callable[[Any, Songs], Known]:
    """For what the sweeps need of the songs alone. Outside ``fit`` it is worked out each time."""

    @wraps(method)
    def remembered(model: Any, songs: Songs) -> Known:
        known = songs.known if isinstance(songs, _Runs) else {}
        if method not in known:
            known[method] = method(model, songs)
        return known[method]

    return remembered


class GibbsModel(nn.Module):
    """Fits its parameters to each song by sampling, so it needs no training.

    A subclass gives the lattice and the Dirichlet priors.
    """

    _scalars: tuple[str, ...] = ("motion_scale", "base_scale")
    scale_prior: Tensor

    def __init__(self, max_shift: int, scale_prior: list[list[float]]) -> None:
        """``scale_prior`` is the Gamma (shape, rate) of c and of d."""
        super().__init__()
        if max_shift < 0:
            raise ValueError(f"max_shift must not be negative, got {max_shift}")
        self.max_shift = max_shift
        self.register_buffer("scale_prior", torch.tensor(scale_prior))

    def forward(self, songs: Songs, parameters: Parameters) -> BeatSegmental:
        """The distribution over paths; its log partition is the marginal likelihood."""
        raise NotImplementedError

    def _concentration(self, songs: Songs, counts: Counts, generator: torch.Generator) -> Counts:
        raise NotImplementedError

    @once_a_fit
    def _state_count(self, songs: Songs) -> int:
        return int(songs.span.max())

    @once_a_fit
    def _frames(self, songs: Songs) -> tuple[Tensor, Tensor]:
        """[B, T]: the cents above the lowest state, 0 if unvoiced, and whether it is voiced."""
        return 100 * (songs.pitch - songs.lowest[:, None]).nan_to_num(), songs.voiced

    def _frame_weight(self, songs: Songs, cell: Tensor, state: Tensor) -> Tensor:
        """[B, T]: the power to which each frame's Cauchy density is raised, given a path."""
        raise NotImplementedError

    def _melody(self, songs: Songs, states: Tensor, shifts: Tensor, confidence: Tensor) -> Melody:
        raise NotImplementedError

    @torch.no_grad()
    def fit(
        self,
        songs: Songs,
        *,
        generator: torch.Generator,
        sweeps: int = 50,
        chains: int = 2,
        r_hat: float | None = None,
        max_sweeps: int = 1000,
    ) -> Posterior:
        """Sample all chains of all songs as one batch. The first half of the sweeps is burn-in.

        With ``r_hat``, go on after ``sweeps`` until every entry of ``Posterior.r_hat()`` is at
        most that. If ``max_sweeps`` come first, give a ``ConvergenceWarning`` and what there is.
        """
        if sweeps < 1 or chains < 1:
            raise ValueError(f"sweeps and chains must be positive, got {sweeps} and {chains}")
        if r_hat is not None:
            _diagnostics.check_target(r_hat)
            sweeps = max(sweeps, _FEWEST_SWEEPS)
            if max_sweeps < sweeps:
                raise ValueError(f"max_sweeps must be at least {sweeps}, got {max_sweeps}")
        runs, names = _Runs(**vars(songs.repeat(chains))), ("log_likelihood", *self._scalars)
        best = parameters = self._start(runs, generator)
        highest = torch.full_like(best.tuning, -torch.inf)
        history: list[Tensor] = []
        while True:
            for _ in range(sweeps - len(history)):
                with torch.inference_mode():  # a sweep is mostly the overhead of small operations
                    following, likelihood = self._sweep(runs, parameters, generator)
                scalars = (getattr(parameters, name) for name in self._scalars)
                history.append(torch.stack([likelihood, *scalars]))
                best = select(likelihood > highest, parameters, best)
                highest, parameters = highest.maximum(likelihood), following
            kept = torch.stack(history[sweeps // 2 :], 2).unflatten(1, (-1, chains))
            if r_hat is None or (reached := _diagnostics.r_hat(kept)).max() <= r_hat:
                break
            if sweeps == max_sweeps:
                _warn_short(reached, names, r_hat, sweeps)
                break
            # Few looks, since each is a chance to stop on a lucky figure.
            sweeps = min(sweeps + sweeps // 4, max_sweeps)
        winner = highest.view(-1, chains).argmax(1)
        winner = winner + chains * torch.arange(len(winner), device=winner.device)
        draws = dict(zip(names, kept, strict=True))
        return Posterior(Parameters(*(part[winner] for part in best)), draws)

    @torch.no_grad()
    def decode(self, songs: Songs, parameters: Parameters) -> Melody:
        """The Viterbi melody under one draw."""
        lattice = self(songs, parameters)
        path = lattice.viterbi()
        confidence = lattice.marginals().states.gather(2, path.states.clamp(min=0)[..., None])
        return self._melody(songs, path.states, path.shifts, confidence[..., 0])

    def transcribe(self, songs: Songs, *, generator: torch.Generator) -> Melody:
        """``fit`` with its defaults, then ``decode`` with the best draw."""
        return self.decode(songs, self.fit(songs, generator=generator).best)

    def _start(self, songs: Songs, generator: torch.Generator) -> Parameters:
        """A draw from the prior."""
        batch, states = len(songs.lengths), self._state_count(songs)
        shapes = (states,), (states, states), (2 * self.max_shift + 1,)
        nothing = Counts(*(songs.pitch.new_zeros(batch, *shape) for shape in shapes))
        shape, rate = self.scale_prior.unbind(1)
        scales = _random.gamma(shape.expand(batch, 2), rate, generator)
        tables = self._draw_tables(songs, nothing, generator)
        return Parameters(*tables, scales[:, 0], scales[:, 1], scales.new_zeros(batch))

    def _sweep(
        self, songs: Songs, parameters: Parameters, generator: torch.Generator
    ) -> tuple[Parameters, Tensor]:
        """The next draw, and the marginal likelihood of the one given."""
        lattice = self(songs, parameters)
        path, likelihood = lattice.sample_with_log_partition(generator=generator, score=False)
        states, shifts, _ = path
        shifts = self._move_shifts(songs, parameters, states, shifts, generator)
        counts = self._count(songs, states, shifts)
        parameters = Parameters(*self._draw_tables(songs, counts, generator), *parameters[3:])
        residuals = self._residuals(songs, states, shifts)
        return self._move_scalars(residuals, parameters, generator), likelihood

    def _move_shifts(
        self,
        songs: Songs,
        parameters: Parameters,
        states: Tensor,
        shifts: Tensor,
        generator: torch.Generator,
    ) -> Tensor:
        """Further draws of the shifts given the states. The paper makes none."""
        return shifts

    def _count(self, songs: Songs, states: Tensor, shifts: Tensor) -> Counts:
        size = self._state_count(songs)
        inner = within(songs.lengths, states.shape[1])[:, 1:].to(songs.pitch.dtype)
        states = states.clamp(min=0)

        def tally(bins: int, index: Tensor, weight: Tensor) -> Tensor:
            return weight.new_zeros(len(index), bins).scatter_add(1, index, weight)

        moves = tally(size * size, states[:, :-1] * size + states[:, 1:], inner)
        return Counts(
            tally(size, states[:, :1], inner.new_ones(len(states), 1)),
            moves.unflatten(1, (size, size)),
            tally(2 * self.max_shift + 1, shifts[:, 1:-1] + self.max_shift, inner),
        )

    def _draw_tables(self, songs: Songs, counts: Counts, generator: torch.Generator) -> Counts:
        prior = self._concentration(songs, counts, generator)
        posterior = (a + n for a, n in zip(prior, counts, strict=True))
        return Counts(*(_random.log_dirichlet(table, generator) for table in posterior))

    def _residuals(self, songs: Songs, states: Tensor, shifts: Tensor) -> Residuals:
        cell = cell_of_frame(songs.boundaries + shifts, songs.lengths, songs.pitch.shape[1])
        state = states.gather(1, cell)
        cents = self._frames(songs)[0].sub(state, alpha=100)
        return Residuals(cents, songs.motion, self._frame_weight(songs, cell, state))

    def _move_scalars(
        self, residuals: Residuals, parameters: Parameters, generator: torch.Generator
    ) -> Parameters:
        """A Metropolis–Hastings move of those in ``_scalars``, given the path."""
        raise NotImplementedError


def cell_totals(values: Tensor, cell: Tensor, songs: Songs) -> Tensor:
    """[B, N]: the sum of [B, T] values over the frames of each cell."""
    return values.new_zeros(len(cell), songs.boundaries.shape[1] - 1).scatter_add(1, cell, values)


def _warn_short(reached: Tensor, names: tuple[str, ...], target: float, sweeps: int) -> None:
    """``reached`` is [names, B]."""
    reached = reached.nan_to_num(torch.inf, torch.inf)
    name, song = divmod(int(reached.argmax()), reached.shape[1])
    warnings.warn(
        f"{int((reached > target).any(0).sum())} of {reached.shape[1]} songs did not reach R-hat "
        f"{target} in {sweeps} sweeps; the worst is {float(reached.max()):.3f}, for {names[name]} "
        f"of song {song}. Raise max_sweeps before trusting summaries of the draws.",
        _diagnostics.ConvergenceWarning,
        stacklevel=4,  # past fit and no_grad
    )


def select(mask: Tensor, chosen: Parameters, other: Parameters) -> Parameters:
    pairs = zip(chosen, other, strict=True)
    return Parameters(*(torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))
