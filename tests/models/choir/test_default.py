"""The default choir model, on chords that our synthesiser sings."""

import json
from functools import cache
from itertools import product
from pathlib import Path

import music21
import numpy as np
import pretty_midi
import pytest
import soundfile
import torch
from melodies import written
from samples import SAMPLES
from scipy.signal import fftconvolve

import sbs_torch
from sbs_torch._measures import part_scores
from sbs_torch._values import midi_to_hz
from sbs_torch.io.exports.musicxml import write_musicxml
from sbs_torch.io.tables.kinds import read_parts
from sbs_torch.models._voice import sing_notes
from sbs_torch.models.choir import _decode, _hearing
from sbs_torch.models.choir._network import PITCHES, Salience
from sbs_torch.models.choir._parts import parse_parts
from sbs_torch.pipelines.choir.priors import load_priors

LINES = np.array(
    [
        [72, 72, 71, 72, 74, 72, 71, 72],
        [64, 65, 67, 67, 65, 64, 62, 64],
        [55, 57, 62, 64, 57, 55, 55, 55],
        [48, 53, 55, 48, 50, 48, 43, 48],
    ]
)
TIME = np.arange(0.5, 6.9, 0.02)
TRUTH = midi_to_hz(LINES[:, ((TIME - 0.5) / 0.8).astype(int)].T)


@cache
def voices():
    generator = torch.Generator().manual_seed(0)
    return np.stack([sing_notes(written(line, beat=0.8), generator).numpy() for line in LINES])


def scores(result, truth):
    return part_scores(result.time, np.stack(list(result.frequency.values()), 1), TIME, truth)


@pytest.mark.parametrize("parts", ["SATB", "SAT", "top:B4-D5,alto,tenor,bass"])
def test_each_part_gets_its_line(parts):
    count = len(parse_parts(parts))
    result = sbs_torch.choir(voices()[:count].sum(0), 16000, parts=parts)
    assert scores(result, TRUTH[:, :count]).mean() > 0.75


def test_a_halls_tail_is_no_note_and_no_part_takes_its_neighbours_line():
    time, dry = np.arange(40_000) / 16000, np.pad(voices().sum(0), (0, 32_000))
    tail = np.random.default_rng(0).standard_normal(len(time)) * 1e-3 ** (time / 2.5)
    wet = dry + fftconvolve(dry, tail / np.linalg.norm(tail))[: len(dry)]
    result = sbs_torch.choir(wet, 16000)
    assert scores(result, TRUTH).min() > 0.75
    assert max(notes.offset[-1] for notes in result.notes.values()) < 7.15


def test_repeated_notes_are_parted():
    notes = sbs_torch.choir(voices().sum(0), 16000).notes
    for line, found in zip(LINES, notes.values(), strict=True):
        again = 0.5 + 0.8 * (1 + np.flatnonzero(np.diff(line) == 0))
        assert found.onset[1:][np.diff(found.midi) == 0] == pytest.approx(again, abs=0.1)


def test_a_score_is_written_with_no_beats_given(tmp_path):
    result = sbs_torch.choir(voices().sum(0), 16000, meter="4/4")
    assert np.median(np.diff(result.beats.time)) == pytest.approx(0.8, abs=0.02)
    write_musicxml(tmp_path / "a.musicxml", result.notes, result.beats, "a")
    score = music21.converter.parse(tmp_path / "a.musicxml", forceSource=True).flatten()
    assert score.timeSignature.ratioString == "4/4"
    assert score.getElementsByClass("KeySignature")[0].sharps == 0
    assert [note.quarterLength for note in score.notes] == [1] * 32


def test_a_model_of_the_first_release_gives_what_it_gave():
    path = SAMPLES / "release-0.1.0" / "runs" / "choir" / "model.safetensors"
    time = torch.arange(3200) / 16000
    tone = sum((2 * torch.pi * 220 * harmonic * time).sin() / harmonic for harmonic in range(1, 30))
    sung, parts = sbs_torch.load_model(path).hear(tone[None])
    found = torch.cat([sung[0, 2, ::8], parts[0, 2, :, -1]]).tolist()
    assert found == pytest.approx(json.loads(path.with_name("heard.json").read_text()), abs=2e-3)
    assert len(sbs_torch.choir(tone, 16000, model=path).notes) == 4


def test_a_solo_is_one_line_and_silence_none():
    solo = sbs_torch.choir(voices()[3], 16000)
    assert [name for name, hz in solo.frequency.items() if hz.any()] == ["bass"]
    noise = np.random.default_rng(0).normal(0, 0.01, 48000)
    for samples in (np.zeros(0), np.zeros(30), np.zeros(48000), noise):
        assert not any(map(len, sbs_torch.choir(samples, 16000).notes.values()))


def test_a_sinking_choir_keeps_its_key_across_blocks(monkeypatch):
    monkeypatch.setattr(_hearing, "_BLOCK", 200)
    audio = np.tile(voices().sum(0), 6)
    clock = np.cumsum(2 ** (-np.linspace(0, 1.2, len(audio)) / 12))
    bass = sbs_torch.choir(np.interp(clock, np.arange(len(audio)), audio), 16000).notes["bass"]
    late = (bass.onset > 33) & (bass.offset - bass.onset > 0.5)
    assert np.isin(bass.midi[late], LINES[3]).mean() > 0.8
    assert np.median((bass.pitch - bass.midi)[late]) == pytest.approx(-1.1, abs=0.25)


def test_the_beam_keeps_the_best_chord(monkeypatch):
    generator = torch.Generator().manual_seed(0)
    parts = (3 * torch.randn(1, 6, 4, PITCHES + 1, generator=generator)).log_softmax(3)
    salience = Salience(3 * torch.randn(1, 6, PITCHES, generator=generator), parts)
    decoder = _decode.ChordDecoder(load_priors(), parse_parts("SATB"))
    frames = salience.sung[0], salience.sung[0].sigmoid(), salience.parts[0]
    kept = decoder._chords(*frames)[1]
    monkeypatch.setattr(_decode, "_CHORDS", 9**4)
    chords, every = decoder._chords(*frames)
    assert {*map(tuple, chords[0].tolist())} == {*product(chords[0].unique().tolist(), repeat=4)}
    torch.testing.assert_close(kept.amax(1), every.amax(1))


def test_the_command_writes_table_midi_notation_and_plot(sbs):
    soundfile.write("hymn.flac", np.repeat(voices().sum(0) / 4, 3), 48000)
    assert sbs("choir", "hymn.flac", "-o", "out", "--bpm", 75, "--plot").status == 0
    time, parts = read_parts(Path("out/hymn.parts.csv"))
    assert part_scores(time, np.stack(list(parts.values()), 1), TIME, TRUTH).mean() > 0.75
    tracks = pretty_midi.PrettyMIDI("out/hymn.mid").instruments
    assert [track.name for track in tracks] == list(parts) == ["soprano", "alto", "tenor", "bass"]
    assert Path("out/hymn.musicxml").read_text().count("<score-part ") == 4
    assert Path("out/hymn.parts.png").exists()
    assert "1.000" in sbs("evaluate", "out", "out").out


def test_parts_are_named_and_checked():
    assert [part.name for part in parse_parts("tbtb")] == ["tenor1", "tenor2", "bass1", "bass2"]
    assert parse_parts("bass, lead:Bb3-F#5")[0] == ("lead", 58, 78, 0)
    for text in ("", "SATX", "lead", "lead:70-60", "x:1-90", "time:50-60", "S" * 9):
        with pytest.raises(sbs_torch.InputError, match="--parts"):
            parse_parts(text)


def test_the_measure_counts_misses_and_extras():
    time, truth = np.arange(4.0), np.array([[440.0], [440], [440], [0]])
    guess = np.array([[450.0], [460], [0], [440]])
    assert part_scores(time, guess, time, truth) == pytest.approx(2 * 1 / (3 + 3))
