"""Aligning, measuring and rendering, through the public functions and the commands."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from melodies import sung_track, written

import sbs_torch
from sbs_torch import PitchTrack
from sbs_torch.io.tables.kinds import read_columns, write_table
from sbs_torch.models._contour import Expression, render_contour
from sbs_torch.models.dynamics import _aligner
from sbs_torch.models.dynamics._alignment import measured
from sbs_torch.models.singer._style import TRAITS
from sbs_torch.pipelines.profiles import POPULATION

TUNE = [60, 62, 64, 64, 65, 69, 67, 72, 71, 67, 67, 64, 65, 62, 59, 60, 67, 63, 65, 60]


def near(result, truth):
    return np.abs(result.notes["onset"] - truth.onset) < 0.08


def test_another_key_drift_octave_slips_and_talk_first():
    truth = written(TUNE, lead=3)
    track = sung_track(replace(truth, pitch=truth.pitch - 8.7 - np.linspace(0, 1, len(TUNE))))
    track.frequency[20:250] = 150 * 2 ** np.sin(np.arange(230) / 9) * (np.arange(230) % 30 < 20)
    track.frequency[420:432] *= 2
    track.frequency[750:800] /= 2
    result = sbs_torch.align(track, TUNE)
    assert near(result, truth).all() and result.matches and result.transposition == -9
    np.testing.assert_allclose(result.notes["shift_cents"], np.linspace(30, -70, 20), atol=15)


@pytest.mark.parametrize("missing", [[7], [0, 1, 2], [17, 18, 19], [5, 6, 7, 8]])
def test_skipped_notes_keep_their_rows(missing):
    truth = written(np.delete(TUNE, missing))
    notes = sbs_torch.align(sung_track(truth), TUNE).notes
    assert np.flatnonzero(notes["skipped"]).tolist() == missing
    assert (np.diff(notes["onset"]) >= 0).all() and not notes["confidence"][missing].any()
    np.testing.assert_allclose(np.delete(notes["onset"], missing), truth.onset, atol=0.08)


def test_a_very_long_note_keeps_its_length():
    truth = written([60, 64, 67, 65, 64, 60])
    truth.offset[2:] += 9
    truth.onset[3:] += 9
    notes = sbs_torch.align(sung_track(truth), truth.midi).notes
    np.testing.assert_allclose(
        np.c_[notes["onset"], notes["offset"]], np.c_[truth.onset, truth.offset], atol=0.08
    )


def test_the_notes_of_a_fast_legato_run_are_told_apart():
    tune = [60, 62, 64, 62, 60, 62, 64, 65, 67, 69, 67, 65, 67, 65, 64, 62, 64, 62, 60]
    truth = written(tune, beat=0.11)
    truth.onset[0], truth.offset[-1] = 0.1, truth.offset[-1] + 0.4
    contour = render_contour(truth, generator=torch.Generator().manual_seed(0))
    result = sbs_torch.align(PitchTrack(contour.double().numpy()), tune)
    assert near(result, truth).mean() > 0.9


def test_a_note_whose_glide_comes_after_its_chunks_keeps_a_length():
    pitch, score = torch.tensor([60.0] * 70 + [64] * 50 + [67] * 30), torch.tensor([60.0, 64, 67])
    spans = torch.tensor([[0, 45, 120], [45, 65, 150]])
    notes = measured(pitch, score, _aligner.Placement(*spans, score, torch.ones(3)), False).notes
    assert (notes["offset"] > notes["onset"]).all()
    np.testing.assert_allclose(notes["pitch"], score, atol=0.5)


def test_a_score_longer_than_a_block(monkeypatch):
    for name, value in (("_BLOCK", 100), ("_KEPT", 70), ("_WHOLE", 0)):
        monkeypatch.setattr(_aligner, name, value)
    tune = 60 + np.random.default_rng(0).choice([0, 2, 4, 5, 7, 9], 330)
    truth = written(tune, beat=0.3)
    assert near(sbs_torch.align(sung_track(truth), tune), truth).mean() > 0.98


@pytest.mark.parametrize(("rate", "cents"), [(4.4, 30), (5.7, 60), (7.1, 100)])
def test_vibrato_is_measured(rate, cents):
    truth = written([60, 64, 62, 67, 65, 60], beat=1.2)
    style = Expression(vibrato_rate=rate, vibrato_cents=cents, vibrato_delay=0.3)
    contour = render_contour(truth, style, generator=torch.Generator().manual_seed(0))
    result = sbs_torch.align(PitchTrack(contour.double().numpy()), truth.midi)
    np.testing.assert_allclose(result.notes["vibrato_rate"], rate, atol=0.2)
    np.testing.assert_allclose(result.notes["vibrato_cents"], cents, rtol=0.1)
    np.testing.assert_allclose(result.notes["vibrato_delay"], 0.3, atol=0.11)
    frames = result.frames
    assert np.nanstd(frames["residual"] - frames["vibrato"] - frames["preparation"]) < 0.08


def test_what_is_rendered_is_measured_and_learned(tmp_path):
    wanted = dict(zip(TRAITS, (0.4, 0.05, 0.08, 90, 1, 6.3, 70, 0.3, 5, 8), strict=True))
    usual = sbs_torch.load_profile(POPULATION)
    singer = replace(usual, _style=usual._style._replace(mean=np.array([*wanted.values()])))
    sbs_torch.save_profile(singer, tmp_path / "ana.json")
    notes = sbs_torch.align(sbs_torch.render(TUNE, tmp_path / "ana.json", bpm=55), TUNE).notes
    for name in ("zeta", "omega", "vibrato_rate", "vibrato_cents", "vibrato_delay", "scoop_cents"):
        assert np.nanmedian(notes[name]) == pytest.approx(wanted[name], rel=0.15), name
    for seed in range(3):
        track = sbs_torch.render(TUNE, singer, bpm=55, seed=seed)
        write_table(tmp_path / f"{seed}.f0.csv", {"time": track.time, "frequency": track.frequency})
    learned = sbs_torch.adapt(tmp_path, model="bayes").expression
    for name in ("zeta", "omega", "vibrato_rate", "vibrato_cents"):
        assert learned[name] == pytest.approx(wanted[name], rel=0.15), name


@pytest.mark.parametrize("options", [[], ["--model", "paper"], ["--model", "paper", "--shared"]])
def test_the_commands_render_and_align(sbs, options):
    write_table(Path("song.score.csv"), {"pitch": np.array(TUNE)})
    assert sbs("render", "song.score.csv", "-o", "sung", "--bpm", 100).status == 0
    for source in ("sung/song.wav", "sung/song.f0.csv"):
        run = sbs(
            "align", source, "song.score.csv", "-o", "out", *options, *["--plot"] * (not options)
        )
        assert (run.status, run.err) == (0, "")
        onset = read_columns(Path("out/song.aligned.csv"), ["onset"])["onset"]
        assert np.mean(abs(onset - 0.3 - 0.6 * np.arange(20)) < 0.1) >= 0.8
    header = Path("out/song.aligned.csv").read_text().splitlines()[0]
    assert header.startswith("onset,offset,score_pitch,shift_cents,zeta,omega,")


def test_a_wrong_score_no_score_and_silence_are_reported(sbs):
    track = sung_track(written(TUNE))
    write_table(Path("a.f0.csv"), {"time": track.time, "frequency": track.frequency})
    assert "--score" in sbs("align", "a.f0.csv", "-o", "out").err
    write_table(Path("a.score.csv"), {"pitch": np.random.default_rng(0).integers(55, 72, 20)})
    assert (
        "not seem to be a performance of a.score.csv" in sbs("align", "a.f0.csv", "-o", "out").err
    )
    assert not read_columns(Path("out/a.aligned.csv"), ["confidence"])["confidence"].any()
    write_table(Path("a.f0.csv"), {"time": track.time, "frequency": 0 * track.frequency})
    assert "a.f0.csv: no singing" in sbs("align", "a.f0.csv", "-o", "out").err
