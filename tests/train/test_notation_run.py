"""``sbs train experiment=notation``, and the tunes that it counts."""

import shutil

import numpy as np
import pytest
import torch
from melodies import beats_for

import sbs_torch
from sbs_torch._values import Beats, Notes
from sbs_torch.io.exports.musicxml import write_musicxml
from sbs_torch.io.tables.kinds import read_notes
from sbs_torch.train.notation.folk import folk_tunes
from sbs_torch.train.notation.tunes import labelled_tune


def test_a_run_counts_its_scores_and_gives_a_model_that_transcribes(sbs, corpus, tmp_path):
    shutil.copytree(corpus / "pop", tmp_path / "data/pop")
    shutil.copytree(corpus / "solo", tmp_path / "data/lyrics")
    for table in (tmp_path / "data/lyrics").glob("*.notes.csv"):
        notes, score = (
            read_notes(table),
            table.with_name(table.name.replace("notes.csv", "musicxml")),
        )
        write_musicxml(score, {"Voice": notes}, beats_for(notes), "a")
    short = "data.folk=false data.steps_per_epoch=20 model.width=16 model.learning_rate=0.02"
    run = sbs(
        *f"train experiment=notation data.root=data output=run trainer.max_epochs=1 {short}".split()
    )
    assert run.status == 0, run.err
    assert float(run.out.split("validation/semitones: ")[1].split()[0]) > 0.9
    prior = sbs_torch.load_model("run/model.safetensors").prior
    assert prior.step[0, 3, 5, 0].exp()[11] > torch.tensor(0.5)  # the tunes move in quarters
    found = sbs_torch.transcribe("data/pop/song0.f0.csv", model="run/model.safetensors")
    assert found.midi.tolist() == read_notes(corpus / "pop/song0.notes.csv").midi.tolist()


def test_folk_tunes_count_from_a_bar_line_with_ties_joined(tmp_path):
    tune = "X:1\nM:6/8\nL:1/8\nK:G\nD | G2G A2B | c3- c2B | A2G F2E | D2E F2A | G3 z2 |\n"
    (tmp_path / "tunes.abc").write_text(tune)
    ((meter, notes),) = folk_tunes(tmp_path / "tunes.abc")
    assert meter == "6/8"
    assert notes[[0, 1, 5, 9]].tolist() == [[2.5, 0.5, 62], [3, 1, 67], [6, 2.5, 72], [10.5, 1, 66]]


@pytest.mark.parametrize("scatter", [0, 0.05])
def test_labels_are_counted_only_if_they_lie_on_the_beats(scatter):
    position = np.cumsum(np.resize([1, 0.5, 0.5, 1 / 3, 1 / 3, 1 / 3, 0.75, 0.25], 64))
    onset = 0.6 * position - 0.03 + np.random.default_rng(0).normal(0, scatter, 64)
    notes = Notes(onset, onset + 0.1, *[np.full(64, 60)] * 2, np.ones(64))
    tune = labelled_tune(notes, Beats(0.6 * np.arange(40), np.arange(40) % 4 + 1))
    assert tune is None if scatter else tune.slot[:8].tolist() == [12, 18, 24, 28, 32, 36, 45, 48]
