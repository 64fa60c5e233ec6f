"""From a sung tune to its score, through the command line."""

from pathlib import Path

import music21
import numpy as np
import pretty_midi
import pytest
import torch
from melodies import sung_track
from samples import SAMPLES

import sbs_torch
from sbs_torch._values import Notes
from sbs_torch.io.audio.recordings import write_audio
from sbs_torch.io.tables.kinds import read_notes, write_table
from sbs_torch.models._contour import Expression, render_contour
from sbs_torch.models._voice import sing

WALTZ = (
    [55, 60, 64, 67, 64, 65, 62, 59, 60, 62, 64, 67, 65, 62, 60],
    [1, 2, 1, 2, 1, 1, 1, 1, 2, 1, 2, 1, 2, 1, 3],
)
TRIPLETS = (
    [60, 62, 64, 65, 67, 69, 67, 65, 64, 62, 60],
    np.array([3, 1, 1, 1, 3, 3, 1, 1, 1, 3, 6]) / 3,
)
JIG = [60, 62, 64, 64, 67, 69, 67, 65, 64, 62, 60], np.array([2, 1, 2, 1, 1, 1, 1, 3, 2, 1, 3]) / 3


def record(tune, period, bar, before=0, lead=1.0, audio=True):
    """Writes a.wav or a.f0.csv, and its beats as beats.csv."""
    midi, edges = np.array(tune[0]), lead + period * np.append(0, np.cumsum(tune[1]))
    notes = Notes(edges[:-1], edges[1:], midi.astype(float), midi, np.ones(len(midi)))
    index = np.arange(round(sum(tune[1])) + 1)
    write_table(
        Path("beats.csv"), {"time": lead + period * index, "beat": (index + before) % bar + 1}
    )
    if audio:
        generator, frames = torch.Generator().manual_seed(0), round(100 * edges[-1]) + 40
        contour = render_contour(notes, Expression(), generator=generator, frames=frames)
        voice = sing(contour, torch.as_tensor(notes.onset), generator)
        write_audio(Path("a.wav"), voice.numpy(), 16000)
    else:
        track = sung_track(notes)
        write_table(Path("a.f0.csv"), {"time": track.time, "frequency": track.frequency})
    return "a.wav" if audio else "a.f0.csv"


def one_story(metre, tune, unit=1.0):
    """The table, the MIDI file and the score hold the tune. Returns the last two."""
    table, midi = read_notes(Path("out/a.notes.csv")), pretty_midi.PrettyMIDI("out/a.mid")
    score = music21.converter.parse("out/a.musicxml", forceSource=True)
    heads = [n for n in score.flatten().notes if n.tie is None or n.tie.type == "start"]
    played = midi.instruments[0].notes
    assert (
        table.midi.tolist() == [n.pitch for n in played] == [n.pitch.midi for n in heads] == tune[0]
    )
    np.testing.assert_allclose([n.start for n in played], table.onset, atol=7e-3)
    values = unit * np.array(tune[1][:-1])
    np.testing.assert_allclose(np.diff([float(n.offset) for n in heads]), values, atol=1e-6)
    np.testing.assert_allclose(np.diff([midi.time_to_tick(n.start) for n in played]) / 960, values)
    assert [s.ratioString for s in score[music21.meter.TimeSignature]] == [metre]
    assert [f"{s.numerator}/{s.denominator}" for s in midi.time_signature_changes] == [metre]
    return midi, score


@pytest.mark.parametrize("audio", [True, False])
@pytest.mark.parametrize(
    ("tune", "period", "bar", "metre", "unit"),
    [(WALTZ, 0.6, 3, "3/4", 1), (TRIPLETS, 0.83, 4, "4/4", 1), (JIG, 1, 2, "6/8", 1.5)],
)
def test_given_beats(sbs, tune, period, bar, metre, unit, audio):
    source = record(tune, period, bar, 2 * (tune is WALTZ), audio=audio)
    run = sbs("transcribe", source, "-o", "out", "--beats", "beats.csv", "--format", "musicxml")
    assert f"notes in {metre} at {60 / period:.0f} BPM" in run.out
    one_story(metre, tune, unit)


def test_a_tempo_gives_a_midi_file_that_opens_at_it_and_no_note_in_the_silence(sbs):
    sbs("transcribe", record(WALTZ, 0.6, 3), "-o", "out", "--bpm", 100, "--format", "musicxml")
    midi, score = one_story("3/4", WALTZ)
    assert midi.get_tempo_changes()[1][0] == pytest.approx(100)
    assert midi.instruments[0].notes[0].start == pytest.approx(1, abs=0.05)
    assert score.recurse().notes.first().beat == 3


def test_a_score_needs_no_flag_for_its_beats(sbs):
    assert (
        sbs("transcribe", record(WALTZ, 0.6, 3), "-o", "out", "--format", "musicxml,svg").status
        == 0
    )
    one_story("3/4", WALTZ)
    assert Path("out/a.svg").read_text("utf-8").count('class="note"') >= len(WALTZ[0])


@pytest.mark.parametrize("model", ["default", "bayes", SAMPLES / "model-v1-grid.safetensors"])
def test_every_model_takes_a_metre(sbs, model):
    flags = "--beats", "beats.csv", "--meter", "6/8", "--model", model, "--format", "musicxml"
    assert sbs("transcribe", record(JIG, 1, 2, audio=False), "-o", "out", *flags).status == 0
    score = music21.converter.parse("out/a.musicxml", forceSource=True)
    assert score[music21.meter.TimeSignature].first().ratioString == "6/8"
    onsets = read_notes(Path("out/a.notes.csv")).onset
    np.testing.assert_allclose(6 * onsets, np.rint(6 * onsets), atol=1e-3)


def test_a_metre_alone_brings_beats_and_a_bad_one_is_refused(sbs):
    source = record(WALTZ, 0.6, 3, audio=False)
    gaps = np.diff(sbs_torch.transcribe(source, meter="3/4").onset)
    np.testing.assert_allclose(gaps / gaps[0], WALTZ[1][:-1], rtol=0.01)
    run = sbs("transcribe", source, "-o", "out", "--meter", "3:4")
    assert run.status != 0 and "'3:4' is not a metre" in run.err
    assert not Path("out").exists()
