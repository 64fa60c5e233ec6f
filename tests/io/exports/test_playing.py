"""Velocities and pitch bends, as pretty_midi reads them."""

import numpy as np
import pretty_midi

from sbs_torch import Notes, PitchTrack
from sbs_torch._values import midi_to_hz
from sbs_torch.io.exports.midi import write_midi
from sbs_torch.io.exports.playing import Playing

KEYS = np.array([60, 62, 62, 67])
NOTES = Notes(np.arange(4.0), np.arange(4.0) + 1, KEYS + 0.2, KEYS, np.ones(4))


def read_back(tmp_path, playing):
    write_midi(tmp_path / "x.mid", {"Voice": NOTES}, None, playing={"Voice": playing})
    return pretty_midi.PrettyMIDI(str(tmp_path / "x.mid")).instruments[0]


def test_velocities_give_back_the_levels_whatever_the_gain(tmp_path):
    decibels = np.array([0, -20, -30, -40.0])
    for gain in (-3, -35):
        voice = read_back(tmp_path, Playing(np.repeat(decibels + gain, 100)))
        velocity = np.array([note.velocity for note in voice.notes])
        np.testing.assert_allclose(40 * np.log10(velocity / velocity[0]), decibels, atol=1)
        assert not voice.pitch_bends


def test_key_and_bend_give_back_the_f0(tmp_path):
    time = np.arange(400) / 100
    pitch = np.repeat(KEYS, 100) + 0.2 + 0.8 * np.sin(2 * np.pi * 5.5 * time)
    hertz = midi_to_hz(pitch)
    hertz[150:160] = 0
    voice = read_back(tmp_path, Playing(track=PitchTrack(hertz)))
    assert [note.velocity for note in voice.notes] == [90] * 4
    when = [bend.time for bend in voice.pitch_bends]
    bends = np.array([pretty_midi.pitch_bend_to_semitones(x.pitch) for x in voice.pitch_bends])
    played = np.repeat(KEYS, 100) + bends[np.searchsorted(when, time + 0.002) - 1]
    np.testing.assert_allclose(played[hertz > 0], pitch[hertz > 0], atol=0.025)
    assert bends[-1] == 0
