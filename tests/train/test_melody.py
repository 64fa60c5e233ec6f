"""The melody experiment: its mixtures' labels, its optimiser, and a run from end to end."""

import shutil

import numpy as np
import pytest
import soundfile
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tones import RATE, piano, voice

import sbs_torch
from sbs_torch.features import Yin
from sbs_torch.models.free_time._evidence import midi_pitch
from sbs_torch.train.augment.lines import cut, resung
from sbs_torch.train.augment.tunes import made_up
from sbs_torch.train.melody.corpora import Corpora
from sbs_torch.train.muon import Muon

PLAIN = ["data.speech=[]", "data.sound_fonts=[]", "trainer.enable_progress_bar=false"]


def share_tracked(line):
    tracked = midi_pitch(Yin()(torch.from_numpy(line.samples)[None]).frequency[0, :-1]).numpy()
    judged = line.known & (line.pitch > 36) & (line.pitch < 88)
    return np.mean(abs(tracked - line.pitch)[judged] < 0.5) if judged.any() else 1.0


@pytest.mark.parametrize("seed", range(4))
def test_changed_and_made_up_lines_sound_at_their_labels(seed):
    rng, onset = np.random.default_rng(seed), 0.5 + 0.5 * np.arange(4)
    tune, pitch = [57, 60, 59, 55], torch.full((301,), torch.nan)
    for first, level in zip((100 * onset).astype(int), tune, strict=True):
        pitch[first + 2 : first + 43] = level
    stem = {
        "samples": torch.from_numpy(voice(tune, vibrato=0)),
        "pitch": pitch,
        "known": torch.ones(301, dtype=torch.bool),
        "notes": torch.from_numpy(np.stack([onset, onset + 0.44, tune], 1)),
    }
    line = cut(stem, 30, 200, 1.15)
    for changed in (line, resung(line, 240, rng), made_up(300, rng, plain=seed % 2)):
        assert share_tracked(changed) > 0.85
        middle = (changed.notes[:, :2].mean(1) * 100).astype(int)
        assert np.nanmedian(abs(changed.pitch[middle] - changed.notes[:, 2])) < 1


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this torch has no Muon to compare")
def test_muon_steps_as_torchs_own_does():
    torch.manual_seed(0)
    start, gradients = torch.randn(20, 30), torch.randn(3, 20, 30)
    ours, theirs = torch.nn.Parameter(start.clone()), torch.nn.Parameter(start.clone())
    peer = torch.optim.Muon([theirs], 0.1, 0.05, adjust_lr_fn="match_rms_adamw")
    for optimizer, weight in ((Muon([ours], [], 0.1, 0.05), ours), (peer, theirs)):
        for gradient in gradients:
            weight.grad = gradient.clone()
            optimizer.step()
    assert (ours - theirs).norm() < 0.05 * (theirs - start).norm()


def test_a_run_learns_from_labelled_takes_and_unlabelled_stems_and_resumes(sbs, corpus, tmp_path):
    shutil.copytree(corpus, tmp_path / "data")
    for part, samples in (("voice", voice([60, 62, 65] * 4)), ("backing", piano(7 * RATE))):
        (tmp_path / "data/bands" / part).mkdir(parents=True)
        soundfile.write(tmp_path / "data/bands" / part / "one.wav", samples, RATE)
    small = "model.channels=8", "model.width=16", "model.dilations=[1]", "model.learning_rate=0.03"
    command = "train", "experiment=melody", "data.root=data", "output=run", *PLAIN, *small
    command += "data.budget=800", "data.steps_per_epoch=15", "trainer.log_every_n_steps=1"
    for epochs in (1, 2):
        run = sbs(*command, f"trainer.max_epochs={epochs}")
        assert run.status == 0, run.err
    events = EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()
    losses = [event.value for event in events.Scalars("loss/salience")]
    assert len(losses) == 30
    assert np.mean(losses[-10:]) < 0.75 * np.mean(losses[:3])
    assert "validation/solo COn" in run.out
    assert sbs_torch.load_model("run/model.safetensors").config["channels"] == 8


def test_what_is_missing_is_named(sbs, tmp_path):
    (tmp_path / "empty").mkdir()
    command = "train", "experiment=melody", "data.root=empty", *PLAIN
    assert "empty: has no recordings in any of karaoke/" in sbs(*command).err
    assert "absent.sf2: no such sound font" in sbs(*command, "data.sound_fonts=[absent.sf2]").err


def test_recordings_that_sound_alike_count_once(tmp_path):
    files = [tmp_path / name for name in ("a.wav", "b.flac", "c.wav")]
    for file, tune in zip(files, ([60], [60], [62]), strict=True):
        soundfile.write(file, (voice(tune) * 2**15).astype(np.int16), RATE)
    with pytest.warns(UserWarning, match="only 2 of 3 recordings differ"):
        assert Corpora(tmp_path, tmp_path / "cache", ["free_time"]).distinct(files) == files[::2]
