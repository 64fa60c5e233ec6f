"""Episodes of adaptation: some of one singer's labelled time to fit, and some to be judged on."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from sbs_torch._values import HOP, InputError, Notes
from sbs_torch.io.files import AUDIO_SUFFIXES, recording_name, table_suffixes
from sbs_torch.io.tables.kinds import read_notes
from sbs_torch.models._heard import NoteEvidence, keeping_chains
from sbs_torch.models.singer._corrections import Excerpts, batched, excerpts_of
from sbs_torch.pipelines.corrections import check_labels, labelled_span
from sbs_torch.pipelines.sources import read_source
from sbs_torch.pipelines.transcribe.transcriber import Transcriber
from sbs_torch.train.corpus import Corpus, table_beside
from sbs_torch.train.leeway.conventions import relabelled

_FEWEST_SECONDS = 10

Take = tuple[NoteEvidence, Notes]


class Episode(NamedTuple):
    fitted: list[Excerpts]
    judged: list[Excerpts]


class LabelledSingers(LightningDataModule):
    """It reads the validation splits, since a network is too sure of what it was trained on.

    A folder with no ``singers.csv`` counts as one labeller's.
    """

    def __init__(
        self, root: str, corpora: list[str], network: str, seconds: float, steps_per_epoch: int
    ) -> None:
        super().__init__()
        if seconds < _FEWEST_SECONDS:
            raise InputError(f"data.seconds: must be {_FEWEST_SECONDS} or more, not {seconds}")
        kinds = *AUDIO_SUFFIXES, *table_suffixes("f0")
        self._corpora = [Corpus(root, name, kinds) for name in corpora]
        self._network, self._seconds, self._steps = network, seconds, steps_per_epoch
        self._singers: list[list[list[Take]]] = []

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        device = self.trainer.strategy.root_device
        transcriber, self._singers = Transcriber(self._network, device=device), []
        for corpus in self._corpora:
            singers = defaultdict(list)
            for path in corpus.validation:
                singers[corpus.singers.get(recording_name(path))].append(_take(path, transcriber))
            self._singers += [list(singers.values())] if singers else []
        if not self._singers:
            raise InputError("data.corpora: none has enough recordings for a validation split")

    def episode(self, rng: np.random.Generator) -> Episode:
        singers = self._singers[rng.integers(len(self._singers))]
        takes, labeller = singers[rng.integers(len(singers))], int(rng.integers(2**62))
        wanted = np.exp(rng.uniform(*np.log([_FEWEST_SECONDS, self._seconds]))) / HOP
        excerpts: list[Excerpts] = []
        for index in rng.permutation(len(takes)):
            evidence, notes = takes[index][0], relabelled(takes[index][1], labeller)
            own = excerpts_of(evidence, notes, labelled_span(notes))
            excerpts += [one for one in own if len(one.notes[0])]
            if sum(one.frames for one in excerpts) > 2 * wanted:
                break
        if len(excerpts) < 2:
            raise InputError("data.corpora: a singer has under ten seconds of labelled singing")
        size = int(np.searchsorted(np.cumsum([one.frames for one in excerpts]), wanted)) + 1
        size = min(size, len(excerpts) // 2)
        return Episode(batched(excerpts[:size]), batched(excerpts[-size:]))

    def train_dataloader(self) -> DataLoader:
        return DataLoader(range(self._steps), batch_size=None)  # type: ignore[arg-type]


@torch.no_grad()
def _take(path: Path, transcriber: Transcriber) -> Take:
    labels = table_beside(path, "notes")
    with keeping_chains():
        (heard,) = transcriber.ear.hear([read_source(path, None, transcriber.device)])
    if heard.evidence is None:
        raise InputError("data.network: must be default or the file of a network")
    check_labels(labels, notes := read_notes(labels), heard.track.pitch, path)
    return heard.evidence, notes
