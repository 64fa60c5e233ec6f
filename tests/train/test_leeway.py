"""The gradient of the leeway, its made-up labellers, and voices in the population."""

import shutil

import numpy as np
import pytest
import torch
from melodies import sung_track, written

from sbs_torch import load_profile
from sbs_torch.models._heard import keeping_chains
from sbs_torch.models.singer import _fitting
from sbs_torch.models.singer._corrections import excerpts_of
from sbs_torch.pipelines.corrections import labelled_span
from sbs_torch.pipelines.transcribe.transcriber import Transcriber
from sbs_torch.train.leeway.conventions import relabelled
from sbs_torch.train.leeway.data import Episode
from sbs_torch.train.leeway.task import held_back_loss


def test_the_gradient_is_that_of_fitting_again(monkeypatch):
    monkeypatch.setattr(_fitting, "_STEPS", 60)
    parts, ear = [], Transcriber().ear
    for seed, tune in enumerate(([60, 62, None, 64], [65, None, 62, 64])):
        notes = written(tune, 0.3)
        with keeping_chains():
            (heard,) = ear.hear([sung_track(notes, seed=seed)])
        parts.append(excerpts_of(heard.evidence, notes, labelled_span(notes)))
    episode, start = Episode(*parts), torch.tensor(list(_fitting.GUESSED_LEEWAY.values())).log()
    gradient = held_back_loss(episode, start, 0, 30)[1]
    step = 0.1 * gradient / gradient.norm()
    higher, lower = (held_back_loss(episode, start + x, 0, 1)[0] for x in (step, -step))
    assert gradient.norm() > 1
    assert float(higher - lower) == pytest.approx(2 * float(gradient @ step), rel=0.1)


def test_made_up_labellers_differ_and_keep_notes_apart():
    notes = written([60, 60, 62, None, 64, 64, 65], 0.2)
    labels = [relabelled(notes, seed) for seed in range(40)]
    for one in labels:
        assert (one.onset < one.offset).all()
        assert (one.offset[:-1] <= one.onset[1:]).all()
    assert {len(one) for one in labels} == {4, 6}
    assert np.ptp([one.onset[0] for one in labels]) > 0.08


def test_voices_with_no_beats_join_the_population(sbs, duo, corpus, tmp_path):
    shutil.copytree(duo, tmp_path / "data/pop")
    shutil.copytree(corpus / "solo", tmp_path / "data/club/voice")
    (tmp_path / "data/club/singers.csv").write_text("id,singer\ntake0,Cy\ntake1,Cy\ntake2,Di\n")
    options = "data.root=data data.voices=[club] data.hold_out=false data.steps_per_epoch=1"
    more = "output=run logger=none trainer.max_epochs=1 model.r_hat=null model.burn_in=0"
    run = sbs("train", "experiment=singers", *options.split(), *more.split())
    assert run.status == 0, run.err
    singer = load_profile("run/singers/club_Cy.json")
    assert singer.heard == (2, 0, 0)
    assert singer._range.mean[0] == pytest.approx(64, abs=2)


def test_episodes_that_are_too_short_are_refused(sbs):
    run = sbs("train", "experiment=leeway", "data.root=data", "data.seconds=4")
    assert run.err == "error: data.seconds: must be 10 or more, not 4\n"
