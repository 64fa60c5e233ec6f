"""Every experiment runs in mixed precision, and on a device that has no float64."""

import shutil
from importlib import resources

import numpy as np
import pytest
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from melodies import beats_for
from pretend_cuda import PretendMps
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sbs_torch.io.exports.midi import write_midi
from sbs_torch.io.exports.musicxml import write_musicxml
from sbs_torch.io.tables.kinds import read_notes, write_table
from sbs_torch.ops import backends

NETWORK = "model.width=8 model.dilations=[1] data.steps_per_epoch=1"
BACH = "data.writing={palestrina:0,monteverdi:0,quartets:0}"
EXPERIMENTS = {
    "free_time": f"{NETWORK} data.copies=0 data.synthetic_copies=0",
    "melody": f"{NETWORK} model.channels=4 data.speech=[] data.sound_fonts=[] data.budget=800",
    "live": f"{NETWORK} model.channels=4 data.budget=800",
    "grid": f"{NETWORK} data.copies=0",
    "choir": f"{NETWORK} data.performances=1 data.sound_fonts=[] data.budget=1 {BACH}",
    "follower": "data.hold_out=[take1] data.copies=0 data.steps_per_epoch=1 data.budget=1",
    "follower_voice": "model.width=8 model.channels=4 data.steps_per_epoch=1 data.sound_fonts=[] "
    "data.budget=400",
    "follower_line": "data.copies=0 data.steps_per_epoch=1 data.budget=1 model.particles=8 "
    "+trainer.limit_val_batches=0",
    "notation": "data.folk=false data.steps_per_epoch=1 model.width=8",
    "choir_priors": "data.root=data/follow",
    "leeway": "data.corpora=[short] data.steps_per_epoch=1",
    "singers": "data.steps_per_epoch=1 model.r_hat=null",
    "singers_marginal": "data.steps_per_epoch=2",
}


def test_no_experiment_is_left_out():
    folder = resources.files("sbs_torch.conf") / "experiment"
    assert {file.name.removesuffix(".yaml") for file in folder.iterdir()} == set(EXPERIMENTS)


@pytest.mark.parametrize("experiment", EXPERIMENTS)
@pytest.mark.usefixtures("small_choir")
def test_the_loss_is_the_same_on_other_machines(
    sbs, corpus, song, tmp_path, monkeypatch, experiment
):
    data = shutil.copytree(corpus, tmp_path / "data")
    (data / "pop/singers.csv").write_text("id,singer\nsong0,Ana\nsong1,Ben\nsong2,Cy\n")
    (data / "follow").mkdir()
    for name in ("take0", "take1"):
        notes = read_notes(data / f"solo/{name}.notes.csv")
        shutil.copy(data / f"solo/{name}.wav", data / "follow")
        write_midi(data / f"follow/{name}.mid", {"voice": notes}, None)
        truth = {"time": notes.onset, "quarter": 2 * (notes.onset - notes.onset[0])}
        write_table(data / f"follow/{name}.truth.csv", truth)
    if experiment == "notation":
        for table in shutil.copytree(data / "solo", data / "lyrics").glob("*.notes.csv"):
            notes, name = read_notes(table), table.name.replace(".notes.csv", ".musicxml")
            write_musicxml(table.with_name(name), {"Voice": notes}, beats_for(notes), "a")
    if experiment == "leeway":
        for seed in range(2):
            (data / "short").mkdir(exist_ok=True)
            song(data / "short", f"song{seed}", seed, roles=["notes"])

    def first_losses(output, *more):
        short = "trainer.max_epochs=1 trainer.check_val_every_n_epoch=1 trainer.log_every_n_steps=1"
        named = f"experiment={experiment} data.root=data output={output} trainer.accelerator=cpu"
        run = sbs("train", *f"{named} {short} {EXPERIMENTS[experiment]}".split(), *more, "--debug")
        assert run.status == 0, run.err
        events = EventAccumulator(f"{output}/tensorboard").Reload()
        logged = {tag: [x.value for x in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
        assert all(np.isfinite(values).all() for values in logged.values())
        return {tag: x[0] for tag, x in logged.items() if tag.startswith(("loss/", "scores"))}

    expected = first_losses("plain")
    assert expected
    mixed = first_losses("mixed", "trainer.precision=bf16-mixed")
    assert mixed == pytest.approx(expected, rel=0.03, abs=0.01)

    monkeypatch.setattr(backends, "choose", lambda *_: "cpu")
    monkeypatch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
    monkeypatch.setattr(SingleDeviceStrategy, "root_device", PretendMps.device)
    with PretendMps() as mode:
        assert first_losses("apple") == pytest.approx(expected, rel=1e-3, abs=1e-3)
    assert mode.calls > 5
