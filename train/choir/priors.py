"""The choir's tables, counted from scores in a single step."""

from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule
from torch import nn
from torch.utils.data import DataLoader

from sbs_torch._values import InputError, Score
from sbs_torch.io.files import MIDI_SUFFIXES, MUSICXML_SUFFIXES, files_in
from sbs_torch.io.scores.reading import read_score
from sbs_torch.models.choir._counts import fit_priors
from sbs_torch.models.choir._priors import ChoirPriors
from sbs_torch.models.choir._score_lines import ScoreLines, score_lines
from sbs_torch.pipelines.choir.priors import save_priors
from sbs_torch.train.choir.chorales import chorales
from sbs_torch.train.figures import table
from sbs_torch.train.task import Task


class ChoirScores(LightningDataModule):
    """A folder of MusicXML and MIDI scores, or else Bach's chorales."""

    def __init__(self, root: str | None) -> None:
        super().__init__()
        scores = chorales() if root is None else _read_folder(Path(str(root)).expanduser())
        self.scores = [_lines(path, score) for path, score in scores.items()]

    def train_dataloader(self) -> DataLoader:
        return DataLoader(range(1), batch_size=None)  # type: ignore[arg-type]


class CountingTask(Task):
    """Under DDP every process counts the same."""

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization, self.priors = False, ChoirPriors()
        # Lightning counts steps, and so checkpoints, by an optimiser's.
        self.idle = nn.Parameter(torch.zeros(()))

    def configure_optimizers(self) -> Any:
        return torch.optim.SGD([self.idle], 0.0)

    def training_step(self, _: int) -> None:
        data: ChoirScores = self.trainer.datamodule  # type: ignore[attr-defined]
        self.priors.load_state_dict(fit_priors(data.scores).state_dict())
        self.log("scores", float(len(data.scores)), batch_size=1)
        self.log_figure("intervals", table(self.priors.interval.mean(0), -12, 1, "semitones"))
        self.optimizers().step()  # type: ignore[union-attr]

    def export(self, folder: Path) -> list[Path]:
        save_priors(folder / "priors.safetensors", self.priors)
        return [folder / "priors.safetensors"]


def _read_folder(folder: Path) -> dict[Path, Score]:
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    if not (files := files_in(folder, MUSICXML_SUFFIXES, MIDI_SUFFIXES)):
        raise InputError(f"{folder}: the folder holds no scores (*.musicxml, *.mxl, *.mid)")
    return {file: read_score(file) for file in files}


def _lines(path: Path, score: Score) -> ScoreLines:
    try:
        return score_lines(score)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
