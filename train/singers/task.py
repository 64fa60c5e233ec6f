"""The singers' hierarchy, by Gibbs sampling or by gradient on its marginal likelihood."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sbs_torch._values import InputError
from sbs_torch.models._diagnostics import ConvergenceWarning
from sbs_torch.models.beat_segmental._bayes import MAX_INTERVAL
from sbs_torch.models.intended._statistics import IntervalStatistics
from sbs_torch.models.singer._intervals import fit_intervals, prior_worth
from sbs_torch.models.singer._profile import Heard, Profile
from sbs_torch.models.singer._range import Range
from sbs_torch.models.singer._sampler import Sampler
from sbs_torch.models.singer._style import Style
from sbs_torch.models.singer._takes import FreeTake, GridTake
from sbs_torch.models.singer._traits import (
    MAX_SHIFT,
    MOVES,
    SECTIONS,
    TUNING,
    shift_table,
    with_unison,
)
from sbs_torch.models.singer._variational import Variational
from sbs_torch.pipelines.profiles import save_profile
from sbs_torch.train.figures import table
from sbs_torch.train.singers.chains import Chains
from sbs_torch.train.singers.data import SingerSongs
from sbs_torch.train.task import Task

_CHAIN = "hierarchy."  # the prefix of the first chain in a checkpoint
_FEWEST_SWEEPS = 10  # after the burn-in, for R-hat to be believed


class _SingersTask(Task):
    hierarchy: Any
    takes: list[Any]

    def build(self, takes: list[GridTake | FreeTake], singers: list[int]) -> Chains | Variational:
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        self.data: SingerSongs = self.trainer.datamodule  # type: ignore[attr-defined]
        self.takes = [song.take.to(self.trainer.strategy.root_device) for song in self.data.songs]
        singers = [self.data.singers.index(song.singer) for song in self.data.songs]
        self.hierarchy = self.build(self.takes, singers)
        if not self.data.validation:
            self.trainer.limit_val_batches = 0

    def generator(self, rank: int) -> torch.Generator:
        """A function of the step, so that a resumed run draws what an unbroken one would."""
        rng = np.random.default_rng([torch.initial_seed(), self.global_step, rank])
        return torch.Generator().manual_seed(int(rng.integers(2**62)))

    def validation_step(self, index: int) -> None:
        """An unknown singer's song, under the population's mean and the song's own tuning."""
        take = self.data.validation[index].take.to(self.device)
        assert isinstance(take, GridTake)
        traits = self.hierarchy.estimates()[0].mean.to(self.device, copy=True)
        traits[TUNING] = take.tuning
        per_cell = take.lattice(traits).log_partition() / take.songs.lengths
        self.log("validation/log_likelihood", per_cell[0], batch_size=1, sync_dist=True)

    def on_train_epoch_end(self) -> None:
        mean, between, within = self.hierarchy.estimates()[0]
        moves = with_unison(mean[MOVES].log_softmax(0), torch.nan)
        self.log_figure("transitions", table(moves, -MAX_INTERVAL, 1, "semitones"))
        shifts = shift_table(mean)
        self.log_figure("onset_shifts", table(shifts, -10 * MAX_SHIFT, 10, "ms"))
        share = between.square() / (between.square() + within.square())
        shares = {f"singers_share/{name}": share[part].mean() for name, part in SECTIONS.items()}
        self.log_dict(shares, sync_dist=True)

    def export(self, folder: Path) -> list[Path]:
        """``population.json``, and a profile for each singer in ``singers/``."""
        population, means, deviations = self.cpu().hierarchy.estimates()
        songs = [[x for x in self.data.songs if x.singer == name] for name in self.data.singers]
        scored = [[song.scored for song in own if song.scored is not None] for own in songs]
        pooled = IntervalStatistics.fit([take for own in scored for take in own])
        worth, files = prior_worth(scored), [folder / "population.json"]
        style = Style.of_population([[song.traits for song in own] for own in songs])
        span = Range.of_population([[song.range for song in own] for own in songs])
        base = Profile(
            "population",
            Heard(),
            pooled,
            population.mean,
            population.between,
            population,
            worth,
            style,
            span,
        )
        save_profile(base, files[0])
        for own, takes, mean, deviation in zip(songs, scored, means, deviations, strict=True):
            name, intervals = own[0].singer, fit_intervals(takes, len(takes), pooled, worth)
            stem = re.sub(r"\W+", "_", name)[:50]
            while any(stem.casefold() == file.stem.casefold() for file in files):
                stem += "_"
            files.append(folder / "singers" / f"{stem}.json")
            heard = Heard(len(own), sum(isinstance(x.take, GridTake) for x in own), len(takes))
            habits = style.fitted([x.traits for x in own]), span.fitted([x.range for x in own])
            save_profile(
                Profile(name, heard, intervals, mean, deviation, population, worth, *habits),
                files[-1],
            )
        return files


class GibbsTask(_SingersTask):
    """A step is a sweep. Under DDP each process runs a chain of its own, and they are pooled.

    The run ends with the first epoch after which no R-hat of the population is above ``r_hat``.
    """

    hierarchy: Chains

    def __init__(self, burn_in: int, r_hat: float | None = None) -> None:
        super().__init__()
        if r_hat is not None and not (isinstance(r_hat, int | float) and r_hat > 1):
            raise InputError(f"model.r_hat must be above 1, such as 1.05, or null; got {r_hat}")
        self.automatic_optimization, self._burn_in, self._r_hat = False, burn_in, r_hat
        # Lightning counts steps, and so checkpoints, by an optimiser's.
        self.idle = nn.Parameter(torch.zeros(()))

    def build(self, takes: list[GridTake | FreeTake], singers: list[int]) -> Chains:
        return Chains(Sampler(takes, singers).to(self.trainer.strategy.root_device))

    def configure_optimizers(self) -> Any:
        return torch.optim.SGD([self.idle], 0.0)

    def training_step(self, _: int) -> None:
        generator = self.generator(self.global_rank)
        likelihood = self.hierarchy.sweep(generator, self.global_step <= self._burn_in)
        cells = sum(int(take.songs.lengths) for take in self.takes if isinstance(take, GridTake))
        self.log("loss/marginal", -likelihood.sum() / cells, batch_size=1)
        self.optimizers().step()  # type: ignore[union-attr]

    def on_train_start(self) -> None:
        self.trainer.should_stop |= self._converged()

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        if self.global_step > self._burn_in:
            chains = self.hierarchy
            measures = {"r_hat": chains.r_hat(), "effective_draws": chains.effective_sample_size()}
            self.log_dict({f"validation/{name}": x for name, x in measures.items()}, sync_dist=True)
        self.trainer.should_stop |= self._converged()

    def _converged(self) -> bool:
        return (
            self._r_hat is not None
            and self.global_step >= self._burn_in + _FEWEST_SWEEPS
            and self.hierarchy.r_hat() <= self._r_hat
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """The first chain lies where a run of one chain always had it."""
        super().on_save_checkpoint(checkpoint)
        first, *others = self.hierarchy.chains
        checkpoint["state_dict"] |= {_CHAIN + name: value for name, value in first.items()}
        checkpoint["other_chains"], checkpoint["draws"] = others, self.hierarchy.draws

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        state = checkpoint["state_dict"]
        names = [name for name in state if name.startswith(_CHAIN)]
        first = {name.removeprefix(_CHAIN): state.pop(name) for name in names}
        chains = [first, *checkpoint.get("other_chains", [])]
        self.hierarchy.resume(chains, checkpoint.get("draws"), self.global_rank)

    def export(self, folder: Path) -> list[Path]:
        if self._r_hat is not None and not self._converged():
            reached = self.hierarchy.r_hat()
            enough = self.global_step >= self._burn_in + _FEWEST_SWEEPS and math.isfinite(reached)
            state = f"at R-hat {reached:.3f}" if enough else "with too few draws to judge"
            warnings.warn(
                f"the sampler stopped after {self.global_step} sweeps {state}, short of "
                f"model.r_hat={self._r_hat}; repeat the command with a higher trainer.max_epochs",
                ConvergenceWarning,
                stacklevel=1,
            )
        return super().export(folder)


class MarginalTask(_SingersTask):
    """Under DDP each process takes excerpts of its own."""

    def __init__(self, cells: int, learning_rate: float) -> None:
        super().__init__()
        self._cells, self._learning_rate = cells, learning_rate

    def build(self, takes: list[GridTake | FreeTake], singers: list[int]) -> Variational:
        on_grids = [take for take in takes if isinstance(take, GridTake)]
        if len(on_grids) < len(takes):
            raise InputError("data.voices: takes with no beats need experiment=singers")
        return Variational(on_grids, singers)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self._learning_rate, (0.8, 0.95))
        return self.with_linear_decay(optimizer)

    def training_step(self, _: int) -> Tensor:
        generator = self.generator(self.global_rank)
        likelihood, cells = torch.zeros((), device=self.device), 0
        for take, traits in zip(self.takes, self.hierarchy.draw(generator), strict=True):
            # One piece of a partition, so that every cell is as likely to be seen.
            count = int(take.songs.lengths)
            pieces = max(count // self._cells, 1)
            piece = int(torch.randint(pieces, (), generator=generator))
            excerpt = take.excerpt(piece * count // pieces, (piece + 1) * count // pieces)
            likelihood = likelihood + pieces * excerpt.lattice(traits).log_partition()[0]
            cells += count
        prior = self.hierarchy.divergence() + self.hierarchy.penalty()
        losses = {"loss/marginal": -likelihood / cells, "loss/prior": prior / cells}
        self.log_dict(losses, batch_size=1)
        return prior - likelihood
