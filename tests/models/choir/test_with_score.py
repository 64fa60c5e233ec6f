"""A choir that sings a known piece: where its notes are found, and how well they are tuned."""

import csv
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from melodies import written
from samples import SAMPLES

import sbs_torch
from sbs_torch import Beats
from sbs_torch.io.exports.musicxml import write_musicxml
from sbs_torch.io.scores.reading import read_choir
from sbs_torch.models._contour import Expression, render_contour
from sbs_torch.models._voice import sing
from sbs_torch.models.choir import _following
from sbs_torch.models.choir._hearing import FRAME, Heard
from sbs_torch.models.choir._network import PITCHES
from sbs_torch.models.choir._parts import LOWEST, VOICES
from sbs_torch.pipelines.choir.piece import Piece

LINES = [
    [72, 72, 71, 69, 71, 74, 76, 74, 71, 72, 72, 72],
    [64, 65, 62, 65, 67, 65, 67, 69, 65, 64, 65, 64],
    [55, 57, 55, 60, 62, 59, None, None, 62, 55, 57, 55],
    [48, 53, 52, 50, 43, 55, 48, 53, 43, 48, 41, 48],
]
CENTS = np.array([[0, 0, 30, 0], [0, -35, 0, 0], [0, 0, 0, 0], [-20, -20, -20, -20]])  # by bar
BEAT = 0.6


@pytest.fixture(scope="module")
def score(tmp_path_factory):
    """Four bars of 3/4."""
    path, beat = tmp_path_factory.mktemp("score") / "hymn.musicxml", np.arange(13)
    parts = {name: written(line, lead=0) for name, line in zip(VOICES, LINES, strict=True)}
    write_musicxml(path, parts, Beats(beat / 2, beat % 3 + 1), "hymn")
    return path


@cache
def detuned():
    generator, mix = torch.Generator().manual_seed(0), 0
    for line, cents in zip(LINES, CENTS, strict=True):
        notes = written(line, beat=BEAT)
        shift = cents[np.flatnonzero([midi is not None for midi in line]) // 3]
        manner = Expression(zeta=0.9, omega=60, shift_cents=shift, scoop_cents=0)
        hertz = render_contour(notes, manner, generator=generator, frames=800)
        voice = sing(hertz, torch.as_tensor(notes.onset), generator).numpy()
        mix = mix + voice / voice.std()
    return mix / 20


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_the_conductor_is_told_how_flat_each_part_was_in_each_bar(sbs, score):
    soundfile.write("take.flac", detuned(), 16000)
    run = sbs("choir", "take.flac", "--score", score, "-o", "out", "--format", "musicxml")
    assert "46 notes in 4 bars of hymn.musicxml" in run.out + run.err
    assert "warning" not in run.err
    bars = rows("out/take.intonation.csv")
    assert [row["bar"] for row in bars] == list("1234")
    cents = [[float(row[voice]) for row in bars] for voice in VOICES]
    assert abs(cents - CENTS).max() < 15
    assert abs(cents - CENTS).mean() < 5
    tenor = [row for row in rows("out/take.followed.csv") if row["part"] == "tenor"]
    onsets = [float(row["onset"]) for row in tenor]
    np.testing.assert_allclose(onsets, written(LINES[2], beat=BEAT).onset, atol=0.11)
    assert [(row["bar"], row["beat"]) for row in tenor[5:7]] == [("2", "3.0"), ("3", "3.0")]
    assert Path("out/take.intonation.png").exists()
    for ours, given in zip(
        *(read_choir(x).values() for x in (Path("out/take.musicxml"), score)), strict=True
    ):
        np.testing.assert_array_equal(ours.pitch, given.pitch)
        np.testing.assert_array_equal(
            ours.bar_and_beat(ours.onset), given.bar_and_beat(given.onset)
        )


def test_silence_gets_empty_tables_and_a_warning(sbs, score):
    soundfile.write("take.flac", np.zeros(8000), 16000)
    run = sbs("choir", "take.flac", score, "-o", "out", "--format", "musicxml")
    assert run.status == 0
    assert "only 0% of the singing was found" in " ".join(run.err.split())
    assert rows("out/take.intonation.csv") == rows("out/take.followed.csv") == []


def heard(*passages, lines=LINES, frames=15):
    """What a faultless network hears of each (first beat, last, semitones), with pauses between."""
    semitones, fields = LOWEST + torch.arange(PITCHES).float(), []
    for first, stop, shift in passages:
        sung, start = torch.zeros(2, (stop - first) * frames + 20, PITCHES)
        for line in lines:
            for beat, midi in enumerate(line[first:stop]):
                if midi is not None:
                    sung[beat * frames : (beat + 1) * frames, midi + round(shift) - LOWEST] = 1
                    start[beat * frames, midi + round(shift) - LOWEST] = 1
        fields.append((sung, start, (semitones + shift - round(shift)).expand_as(sung)))
    return Heard(*map(torch.cat, zip(*fields, strict=True)))


def test_verses_and_a_fresh_start_are_followed_in_another_key(score, monkeypatch):
    monkeypatch.setattr(_following, "_BLOCK", 5)
    lines, followed, beats = Piece(score, "SATB").follow(
        heard((0, 12, -3), (0, 12, -3.7), (3, 12, -3))
    )
    assert followed.transposition == -3
    assert followed.bars["bar"].tolist() == [1, 2, 3, 4, 1, 2, 3, 4, 2, 3, 4]
    np.testing.assert_allclose(followed.choir, [0] * 4 + [-70] * 4 + [0] * 3, atol=0.1)
    starts = np.concatenate(
        [at + 15 * np.arange(count) for at, count in ((0, 12), (200, 12), (400, 9))]
    )
    np.testing.assert_allclose(lines.notes(0).onset, starts * FRAME, atol=FRAME)
    assert beats.beat.tolist() == [1, 2, 3] * 11


def test_a_missing_part_and_a_wrong_note_are_not_taken_for_intonation(score):
    soprano = [*LINES[0][:3], 68, *LINES[0][4:]]
    lines, followed, _ = Piece(score, "SATB").follow(heard((0, 12, 0), lines=[soprano, *LINES[2:]]))
    assert np.isnan(followed.cents["alto"]).all()
    np.testing.assert_allclose(followed.cents["soprano"], 0, atol=0.1)
    assert lines.notes(0).midi.tolist() == soprano
    assert followed.notes["shift_cents"][followed.notes["part"] == "soprano"][3] == -100


def test_a_sectional_names_its_parts_and_other_music_is_not_found(score):
    followed = Piece(score, "TB").follow(heard((0, 12, 0), lines=LINES[2:]))[1]
    assert (list(followed.cents), len(followed.choir), followed.matched) == (
        ["tenor", "bass"],
        4,
        1,
    )
    other = np.random.default_rng(0).integers(-5, 6, (4, 40)) + np.array([[72], [65], [58], [50]])
    assert Piece(score, "SATB").follow(heard((0, 40, 0), lines=other.tolist()))[1].matched < 0.3


def test_what_cannot_be_followed_is_refused(score, tmp_path, monkeypatch):
    (listed := tmp_path / "a.score.csv").write_text("pitch\n60\n62\n")
    old = SAMPLES / "release-0.1.0" / "runs" / "choir" / "model.safetensors"
    monkeypatch.setattr(_following, "MOST_CHORDS", 11)
    for options, message in (
        ({"score": listed}, "a.score.csv: has pitches but no rhythm"),
        ({"score": score, "parts": "descant,alto"}, "there is no part 'descant'"),
        ({"score": score}, "hymn.musicxml: has more than the limit of 11 chords"),
        ({"score": score, "model": "paper"}, "cannot follow a score"),
        ({"score": score, "model": old}, "cannot follow a score"),
    ):
        with pytest.raises(sbs_torch.InputError, match=message):
            sbs_torch.choir(np.zeros(100), 16000, **options)
