"""Both objectives, from the command line to profiles."""

import shutil
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sbs_torch.io.tables.kinds import read_beats, read_pitch_track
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


def test_wrong_labels_and_missing_singers_stop_the_run(sbs, duo):
    shutil.copytree(duo, "data")
    shutil.copy("data/ben1.notes.csv", "data/ana0.notes.csv")
    assert "ana0.notes.csv" in sbs(*arguments("singers", "data", "run")).err
    Path("data/singers.csv").unlink()
    assert "singers.csv" in sbs(*arguments("singers", "data", "run")).err
