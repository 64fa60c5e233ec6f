"""Both objectives, from the command line to profiles."""

import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sbs_torch.io.tables.kinds import read_beats, read_pitch_track
from sbs_torch.models.beat_segmental import ConvergenceWarning
from sbs_torch.models.singer._takes import GridTake
from sbs_torch.models.singer._traits import SHIFTS, TUNING
from sbs_torch.pipelines.adapt import adapt
from sbs_torch.pipelines.profiles import load_profile


def arguments(experiment, root, output, *more):
    named = [f"experiment={experiment}", f"data.root={root}", f"output={output}"]
    return ["train", *named, "trainer.enable_progress_bar=false", *more]


@pytest.mark.parametrize(
    ("experiment", "options"),
    [
        ("singers", ["data.steps_per_epoch=12", "model.burn_in=8"]),
        (
            "singers_marginal",
            ["data.steps_per_epoch=40", "model.cells=40", "model.learning_rate=0.3"],
        ),
    ],
)
def test_a_new_song_is_likeliest_under_its_own_singer(sbs, duo, song, experiment, options):
    more = "data.hold_out=false", "trainer.max_epochs=1", *options
    run = sbs(*arguments(experiment, duo, "run", *more))
    assert run.status == 0, run.err
    files = "singers/Ana", "population", "singers/Ben"
    ana, population, ben = (load_profile(f"run/{name}.json") for name in files)
    assert [ana._mean[TUNING], ben._mean[TUNING]] == pytest.approx([-30, 15], abs=7)
    assert ana._mean[SHIFTS][0] > 2 > -2 > ben._mean[SHIFTS][0]
    assert ana.heard.with_scores == (3 if experiment == "singers" else 0)

    song(Path(), "new", 9, -30, 4)
    take = GridTake.make(read_pitch_track(Path("new.f0.csv")), read_beats(Path("new.beats.csv")))
    own, usual, other = (take.lattice(p._mean).log_partition() for p in (ana, population, ben))
    assert own > usual > other
    assert adapt("new.f0.csv", model="run/population.json")._mean[TUNING] < -20
    images = EventAccumulator("run/tensorboard").Reload().Tags()["images"]
    assert {"transitions", "onset_shifts"} <= set(images)


def test_a_resumed_chain_ends_as_an_unbroken_one(sbs, duo):
    more = "data.steps_per_epoch=2", "model.burn_in=1", "logger=none"
    for output, epochs in (("whole", 2), ("broken", 1), ("broken", 2)):
        run = sbs(*arguments("singers", duo, output, *more, f"trainer.max_epochs={epochs}"))
        assert run.status == 0, run.err
    assert Path("broken/population.json").read_text() == Path("whole/population.json").read_text()


def stored(run):
    return torch.load(f"{run}/last.ckpt", weights_only=True)


def test_a_run_ends_at_its_r_hat_or_warns(sbs, duo):
    more = "data.steps_per_epoch=4", "model.burn_in=2", "data.hold_out=false", "logger=none"

    def run(r_hat, epochs):
        limits = f"model.r_hat={r_hat}", f"trainer.max_epochs={epochs}"
        return sbs(*arguments("singers", duo, "run", *more, *limits))

    assert "model.r_hat must be above 1" in run(0.05, 3).err
    with pytest.warns(ConvergenceWarning, match=r"after 12 sweeps at R-hat 1\.\d+, short of"):
        assert "validation/r_hat: 1." in run(1.0001, 3).out
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        assert run(3, 99).status == 0
    assert stored("run")["global_step"] == 12


def test_each_process_runs_a_chain_of_its_own(sbs, duo):
    more = "data.steps_per_epoch=2", "model.burn_in=0", "logger=none", "trainer.accelerator=cpu"
    assert sbs(*arguments("singers", duo, "one", *more, "trainer.max_epochs=2")).status == 0
    assert sbs(*arguments("singers", duo, "two", *more, "trainer.max_epochs=1")).status == 0
    parallel = "trainer.devices=2", "trainer.strategy=ddp", "trainer.max_epochs=2"
    command = [sys.executable, "-m", "sbs_torch", *arguments("singers", duo, "two", *more)]
    run = subprocess.run([*command, *parallel], capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("warning: the sampler stopped after 4 sweeps") == 1
    one, two = stored("one"), stored("two")
    torch.testing.assert_close(one["state_dict"], two["state_dict"], atol=1e-3, rtol=1e-3)
    first, (second,) = two["state_dict"]["hierarchy.sums"], two["other_chains"]
    assert not torch.allclose(first, second["sums"], rtol=1e-3)
    pooled = ((first + second["sums"]) / (2 * second["kept"]))[0].float()
    torch.testing.assert_close(load_profile("two/population.json")._mean, pooled, atol=1e-3, rtol=0)


def test_wrong_labels_and_missing_singers_stop_the_run(sbs, duo):
    shutil.copytree(duo, "data")
    shutil.copy("data/ben1.notes.csv", "data/ana0.notes.csv")
    assert "ana0.notes.csv" in sbs(*arguments("singers", "data", "run")).err
    Path("data/singers.csv").unlink()
    assert "singers.csv" in sbs(*arguments("singers", "data", "run")).err
