"""Many recordings to their notes, in batches, for a Python caller."""

import os
from collections.abc import Iterable, Sequence
from itertools import repeat

import torch

from sbs_torch._buckets import POOLED, bucketed, usual_seconds
from sbs_torch._values import Beats, InputError, Notes
from sbs_torch.models.singer import Profile
from sbs_torch.pipelines.grids import grid_for
from sbs_torch.pipelines.hearing import Accompaniment
from sbs_torch.pipelines.runner.outcomes import describe
from sbs_torch.pipelines.sources import Source, seconds_of
from sbs_torch.pipelines.transcribe.take import Take
from sbs_torch.pipelines.transcribe.transcriber import Transcriber, check_meter

_Beats = Beats | str | os.PathLike[str] | None


def transcribe_many(
    sources: Iterable[Source],
    sample_rate: int | None = None,
    *,
    beats: _Beats | Sequence[_Beats] = None,
    bpm: float | None = None,
    meter: str | None = None,
    accompaniment: Accompaniment = "auto",
    model: str | os.PathLike[str] = "default",
    singer: Profile | str | os.PathLike[str] | None = None,
    tracker: str | None = None,
    device: str | torch.device = "cpu",
    seed: int = 0,
    batch_seconds: float | None = None,
) -> list[Notes | InputError]:
    """``transcribe`` for each of ``sources``, with the models loaded once. On a GPU, in batches.

    A source that cannot be used has the ``InputError`` in its place, and costs the others nothing.
    Sources are read as they are needed, so any number fit in memory.

    Args:
        beats: as for ``transcribe``, or a list with such a value for each source.
        batch_seconds: of audio on the device at once; 20 minutes on a GPU unless given.

    The other arguments are those of ``transcribe``.

    Raises:
        InputError: an argument that all the sources share cannot be used.
    """
    if isinstance(sources, str | os.PathLike) or not isinstance(sources, Iterable):
        raise InputError("sources must be a list of recordings; transcribe takes a single one")
    if batch_seconds is not None and not batch_seconds >= 0:
        raise InputError(f"batch_seconds must not be negative, got {batch_seconds}")
    each: Iterable[_Beats]
    if isinstance(beats, Sequence) and not isinstance(beats, str):
        sources, each = list(sources), beats
        if len(beats) != len(sources):
            raise InputError(f"beats has {len(beats)} entries for {len(sources)} sources")
    else:
        each = repeat(beats)
    transcriber = Transcriber(model, tracker, device, seed, singer, accompaniment, meter)
    budget = usual_seconds(transcriber.device) if batch_seconds is None else batch_seconds
    results: dict[int, Notes | InputError] = {}
    pool: dict[int, Take] = {}

    def empty_the_pool() -> None:
        for batch in bucketed(pool, lambda index: seconds_of(pool[index].signal), budget):
            found = _notes(transcriber, [pool.pop(index) for index in batch], budget)
            results.update(zip(batch, found, strict=True))

    for index, (source, own) in enumerate(zip(sources, each, strict=False)):
        check_meter(meter, own)
        grid = grid_for(source, own, bpm)
        try:
            pool[index] = transcriber.read(source, grid, sample_rate)
        except (InputError, OSError) as error:
            results[index] = InputError(describe(error))
        if sum(seconds_of(take.signal) for take in pool.values()) >= POOLED * budget:
            empty_the_pool()
    empty_the_pool()
    return [results[index] for index in range(len(results))]


def _notes(transcriber: Transcriber, takes: list[Take], budget: float) -> list[Notes | InputError]:
    """A batch that fails is done again a take at a time, once its memory is free."""
    try:
        return [result.notes for result in transcriber.many(takes, budget)]
    except InputError as error:
        cause = describe(error)
    except (MemoryError, torch.OutOfMemoryError):
        cause = describe(MemoryError())
    if len(takes) == 1:
        return [InputError(cause)]
    return [_notes(transcriber, [take], 0)[0] for take in takes]
