"""Run folders that release 0.1.0 wrote go on from where they stopped."""

import shutil

import pytest
import torch
from hydra.utils import get_class
from omegaconf import OmegaConf
from samples import SAMPLES

from sbs_torch.train.targets import current_target
from sbs_torch.train.task import Task

pytestmark = pytest.mark.filterwarnings("ignore:The dirpath has changed")

TINY = "model.width=4 model.dilations=[1] data.copies=2 data.steps_per_epoch=3"
COMMANDS = {  # as they were given to that release
    "grid": f"data.root=data {TINY}",
    "free_time": f"data.root=data {TINY}",
    "choir": "data.root=data model.dilations=[1] model.width=2 data.performances=1 "
    "data.sound_fonts=[] data.steps_per_epoch=1",
    "singers": "data.root=duo data.hold_out=false data.steps_per_epoch=2 model.burn_in=1",
    "singers_marginal": "data.root=duo data.hold_out=false data.steps_per_epoch=2",
}
TARGETS = """_choir.ChoirTask _choir_priors.ChoirScores _choir_priors.CountingTask _choirs.Choirs
    _follower.FollowerTask _free_time.FreeTimeTask _grid.GridTask _performances.Performances
    _singers.GibbsTask _singers.MarginalTask _singers_data.SingerSongs _songs.LabelledSongs
    _takes.Takes"""


@pytest.mark.parametrize("experiment", COMMANDS)
@pytest.mark.usefixtures("small_choir")
def test_a_run_of_the_first_release_resumes(sbs, corpus, duo, tmp_path, monkeypatch, experiment):
    run = shutil.copytree(SAMPLES / "release-0.1.0" / "runs" / experiment, tmp_path / "run")
    shutil.copytree(corpus, "data")
    shutil.copytree(duo, "duo")
    stored, stopped = OmegaConf.load(run / "config.yaml"), torch.load(run / "last.ckpt")
    assert stored.model._target_.startswith("sbs_torch.train._")
    steps = []
    monkeypatch.setattr(
        Task, "on_train_batch_end", lambda task, *_: steps.append(task.current_epoch)
    )
    epochs = stored.trainer.max_epochs
    more = f"experiment={experiment} output=run logger=none trainer.max_epochs={epochs + 1}"
    done = sbs("train", *more.split(), *COMMANDS[experiment].split())
    assert done.status == 0, done.err
    assert steps == [epochs] * stored.data.steps_per_epoch
    assert torch.load(run / "last.ckpt")["epoch"] == stopped["epoch"] + 1


def test_another_experiment_is_still_refused_there(sbs, corpus, tmp_path):
    shutil.copytree(SAMPLES / "release-0.1.0" / "runs" / "grid", tmp_path / "run")
    done = sbs("train", "experiment=free_time", f"data.root={corpus}", "output=run")
    assert "holds a run with model._target_" in done.err


@pytest.mark.parametrize("target", TARGETS.split())
def test_every_target_of_the_first_release_leads_to_its_class(target):
    assert get_class(current_target(f"sbs_torch.train.{target}")).__name__ == target.split(".")[1]
