"""Batches of similar length, and the data module that serves them."""

import copy
import pickle
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset

from sbs_torch._buckets import bucketed
from sbs_torch._precision import fit_for
from sbs_torch._values import InputError
from sbs_torch.train.corpus import Example

Draw = tuple[int, int]
"""An example's index, and the seed of its augmentation."""


class Buckets:
    """An epoch of ``steps`` batches, each of about ``budget`` in padded length.

    The batches are a function of the seed, the epoch and the rank alone, so a resumed run sees what
    an unbroken one would, and every process takes the same number of steps.
    """

    def __init__(
        self, lengths: Sequence[int], budget: int, steps: int, position: Callable[[], Sequence[int]]
    ) -> None:
        self._lengths, self._budget, self._steps = np.asarray(lengths), budget, steps
        self._position = position

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[list[Draw]]:
        rng = np.random.default_rng(self._position())
        batches: list[list[int]] = []
        for _ in range(self._steps):
            batches = batches or self._deal(rng)
            yield [(index, int(rng.integers(2**62))) for index in batches.pop()]

    def _deal(self, rng: np.random.Generator) -> list[list[int]]:
        jittered = self._lengths * rng.uniform(0.92, 1.08, len(self._lengths))
        batches = bucketed(
            np.argsort(jittered).tolist(), self._lengths.__getitem__, self._budget, ordered=True
        )
        return [batches[index] for index in rng.permutation(len(batches))]


def padded(examples: Sequence[Example]) -> Example:
    """Stack examples, padding the first dimension with zeros."""
    return {
        name: pad_sequence([example[name] for example in examples], batch_first=True)
        if first.ndim
        else torch.stack([example[name] for example in examples])
        for name, first in examples[0].items()
    }


class PieceData(LightningDataModule):
    """Trains on augmented pieces of recordings, and validates on whole ones.

    A subclass fills ``pieces`` with (length, anything) and ``whole`` in ``load``, and turns a piece
    into an example in ``draw``.
    """

    def __init__(self, cache: str, budget: int, steps_per_epoch: int, workers: int) -> None:
        super().__init__()
        self.cache = Path(cache).expanduser()
        self._budget, self._steps, self._workers = budget, steps_per_epoch, workers
        self.pieces: list[tuple[int, Any]] = []
        self.whole: list[Example] = []

    def load(self) -> None:
        raise NotImplementedError

    def draw(self, piece: Any, rng: np.random.Generator) -> Example:
        raise NotImplementedError

    def prepare_data(self) -> None:
        """Check the data and fill the cache, in one process."""
        if not self.pieces:
            self.load()
        if not self.pieces:
            raise InputError("data.root: the training recordings hold nothing to learn from")

    def setup(self, stage: str) -> None:
        self.prepare_data()

    def transfer_batch_to_device(self, batch: Example, device: torch.device, index: int) -> Any:
        batch = {name: fit_for(device, values) for name, values in batch.items()}
        return super().transfer_batch_to_device(batch, device, index)

    def train_dataloader(self) -> DataLoader:
        trainer, seed = self.trainer, torch.initial_seed()
        assert trainer is not None
        buckets = Buckets(
            [length for length, _ in self.pieces],
            self._budget,
            self._steps,
            lambda: (seed, trainer.current_epoch, trainer.global_rank),
        )
        return DataLoader(
            _Draws(self),
            batch_sampler=buckets,
            collate_fn=padded,
            num_workers=self._workers,
            persistent_workers=self._workers > 0,
        )

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.whole, batch_size=None)  # type: ignore[arg-type]


class _Draws(Dataset):
    """A data module's examples, for workers that may be spawned and so get it as a pickle."""

    def __init__(self, data: PieceData) -> None:
        self._data = copy.copy(data)
        self._data.trainer, self._data.whole = None, []

    def __getitem__(self, draw: Draw) -> Example:
        return self._data.draw(self._data.pieces[draw[0]][1], np.random.default_rng(draw[1]))

    def __getstate__(self) -> bytes:
        """By value: shared between processes, each of thousands of tensors takes an open file."""
        return pickle.dumps(self._data)

    def __setstate__(self, state: bytes) -> None:
        self._data = pickle.loads(state)
