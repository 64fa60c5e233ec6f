"""``sbs train`` from the command line to a model that transcribes."""

import functools
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from samples import SAMPLES
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

import sbs_torch
from sbs_torch.io.tables.kinds import read_notes, write_notes
from sbs_torch.train import batches
from sbs_torch.train.batches import Buckets
from sbs_torch.train.grid.task import GridTask

TINY = ["model.width=4", "model.dilations=[1]", "data.copies=2", "data.steps_per_epoch=3"]
QUIET = ["trainer.enable_progress_bar=false", "trainer.log_every_n_steps=1"]


def arguments(experiment, root, output, *more):
    named = [f"experiment={experiment}", f"data.root={root}", f"output={output}"]
    return ["train", *named, *TINY, *QUIET, "trainer.max_epochs=2", *more]


def logged(run):
    return EventAccumulator(str(run / "tensorboard")).Reload()


def weights(run):
    return sbs_torch.load_model(run / "model.safetensors").state_dict()


@pytest.mark.parametrize(
    ("experiment", "source", "measure"),
    [("free_time", "solo/take0.wav", "COn"), ("grid", "pop/song0.f0.csv", "concordance")],
)
def test_a_run_learns_logs_and_exports(sbs, corpus, tmp_path, experiment, source, measure):
    more = "model.width=16", "data.steps_per_epoch=40", "model.learning_rate=0.02"
    run = sbs(*arguments(experiment, corpus, "run", *more))
    assert run.status == 0, run.err
    events = logged(tmp_path / "run")
    losses = [event.value for event in events.Scalars("loss/chain")]
    assert np.mean(losses[-10:]) < 0.7 * np.mean(losses[:5])
    assert events.Scalars(f"validation/{measure}")[-1].value > 0.5
    assert "piano_roll" in events.Tags()["images"]
    assert len(sbs_torch.transcribe(corpus / source, model="run/model.safetensors")) >= 5


def test_an_interrupted_run_ends_as_an_unbroken_one(sbs, corpus, tmp_path, monkeypatch):
    def die(task, *_):
        if task.global_step == 4:
            raise MemoryError

    assert sbs(*arguments("grid", corpus, "whole")).status == 0
    with monkeypatch.context() as patch:
        patch.setattr(GridTask, "on_train_batch_end", die)
        assert sbs(*arguments("grid", corpus, "broken")).status == 1
    assert not (tmp_path / "broken" / "model.safetensors").exists()
    steps = []
    monkeypatch.setattr(GridTask, "on_train_batch_end", lambda t, *_: steps.append(t.global_step))
    assert sbs(*arguments("grid", corpus, "broken")).status == 0
    assert steps == [4, 5, 6]
    torch.testing.assert_close(weights(tmp_path / "broken"), weights(tmp_path / "whole"))


def test_a_version_1_checkpoint_resumes(sbs, corpus, tmp_path):
    (tmp_path / "run").mkdir()
    shutil.copy(SAMPLES / "checkpoint-v1.ckpt", tmp_path / "run" / "last.ckpt")
    assert sbs(*arguments("grid", corpus, "run", "trainer.max_epochs=3")).status == 0
    assert [event.step for event in logged(tmp_path / "run").Scalars("loss/chain")] == [6, 7, 8]


def test_another_run_or_a_damaged_checkpoint_is_not_resumed(sbs, corpus, tmp_path):
    assert sbs(*arguments("grid", corpus, "run")).status == 0
    assert "model.width=4" in sbs(*arguments("grid", corpus, "run", "model.width=8")).err
    assert "seed=0" in sbs(*arguments("grid", corpus, "run", "seed=1")).err
    assert "seed: 0" in (tmp_path / "run" / "config.yaml").read_text()
    checkpoint = tmp_path / "run" / "last.ckpt"
    checkpoint.write_bytes(checkpoint.read_bytes()[:999])
    assert "last.ckpt: is truncated" in sbs(*arguments("grid", corpus, "run")).err
    checkpoint.unlink()
    assert "will not be overwritten" in sbs(*arguments("grid", corpus, "run")).err


def test_spawned_workers_draw_what_the_main_process_would(sbs, corpus, tmp_path, monkeypatch):
    assert sbs(*arguments("grid", corpus, "alone")).status == 0
    spawning = functools.partial(DataLoader, multiprocessing_context="spawn")
    monkeypatch.setattr(
        batches,
        "DataLoader",
        lambda x, **o: (spawning if o.get("num_workers") else DataLoader)(x, **o),
    )
    run = sbs(*arguments("grid", corpus, "spawned", "data.workers=1"))
    assert run.status == 0, run.err
    torch.testing.assert_close(weights(tmp_path / "spawned"), weights(tmp_path / "alone"))


def test_a_multirun_gives_each_run_its_folder(sbs, corpus, tmp_path):
    common = ["experiment=grid", f"data.root={corpus}", *TINY, *QUIET, "trainer.max_epochs=1"]
    assert sbs("train", "-m", *common, "seed=1,2").status == 0
    first, second = (weights(file.parent) for file in tmp_path.glob("runs/grid/*/*.safetensors"))
    assert not torch.equal(first["stem.weight"], second["stem.weight"])


def test_two_processes_train_one_model(sbs, corpus, tmp_path):
    parallel = "trainer.devices=2", "trainer.strategy=ddp", "trainer.accelerator=cpu"
    command = [sys.executable, "-m", "sbs_torch", *arguments("grid", corpus, "two", *parallel)]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("model.safetensors") == 1
    assert sbs(*arguments("grid", corpus, "one")).status == 0
    # The first process draws the same batches in both runs, so only the second can differ.
    assert not torch.allclose(*(weights(tmp_path / n)["stem.weight"] for n in ("one", "two")))


@pytest.mark.parametrize(
    ("experiment", "labels"), [("free_time", "solo/take1"), ("grid", "pop/song1")]
)
@pytest.mark.parametrize("fault", ["transposed", "late", "missing"])
def test_wrong_labels_stop_the_run(sbs, corpus, tmp_path, experiment, labels, fault):
    root = shutil.copytree(corpus, tmp_path / "data")
    for path in root.glob(f"{labels[:-1]}?.notes.csv"):
        notes = read_notes(path)
        notes.pitch[:] += 4 * (fault == "transposed")
        notes.onset[:] += 5 * (fault == "late")
        notes.offset[:] += 5 * (fault == "late")
        path.unlink() if fault == "missing" else write_notes(path, notes)
    run = sbs(*arguments(experiment, root, "run"))
    assert (run.status, run.err.count("\n")) == (1, 1)
    assert labels[:-1] in run.err and ".notes.csv" in run.err


def test_an_empty_folder_or_no_folder_is_named(sbs, tmp_path):
    (tmp_path / "nothing").mkdir()
    assert "nothing: holds no recordings" in sbs(*arguments("grid", "nothing", "run")).err
    assert "data.root" in sbs("train", "experiment=grid").err


@pytest.mark.usefixtures("small_choir")
def test_a_choir_model_trains_from_takes_alone(sbs, corpus):
    small = "data.performances=2", "data.sound_fonts=[]", "data.steps_per_epoch=2", "model.width=4"
    named = "experiment=choir", f"data.root={corpus}", "output=run", "trainer.max_epochs=1"
    writing = "data.writing={bach:0,monteverdi:0,quartets:0}"
    run = sbs("train", *named, *small, writing, *QUIET)
    assert "validation/F" in run.out, run.err
    assert len(sbs_torch.choir(corpus / "solo/take0.wav", model="run/model.safetensors").notes) == 4


def test_buckets_cover_everything_with_little_padding():
    lengths = np.random.default_rng(0).integers(20, 400, 500)
    dealt = [[i for i, _ in batch] for batch in Buckets(lengths, 2000, 70, lambda: (0, 0, 0))]
    assert {index for batch in dealt for index in batch} == set(range(500))
    padded = sum(len(batch) * lengths[batch].max() for batch in dealt)
    assert padded < 1.15 * sum(lengths[batch].sum() for batch in dealt)
