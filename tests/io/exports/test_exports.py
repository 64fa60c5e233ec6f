import matplotlib.image
import music21
import numpy as np
import pretty_midi
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbs_torch._bars import BarGrid
from sbs_torch._values import Beats, Notes, PitchTrack
from sbs_torch.io.exports.midi import write_midi
from sbs_torch.io.exports.musicxml import write_musicxml
from sbs_torch.io.exports.notation import clef_for, spell, spellings
from sbs_torch.io.exports.rhythm import Span, quantise
from sbs_torch.io.plots.piano_roll import plot_transcription


def notes(*rows):
    onset, offset, pitch = np.array(rows, dtype=float).T
    return Notes(onset, offset, pitch, pitch.astype(int), np.ones(len(rows)))


def steady(count, start=0.0):
    return Beats(start + 0.5 * np.arange(count), np.arange(count) % 4 + 1)


MELODY = notes((0.01, 0.4, 60), (0.4, 1.234, 60), (2, 3.5, 67), (9, 12.345, 64))


def assert_plays(instrument, melody):
    played = [(note.start, note.end, note.pitch) for note in instrument.notes]
    np.testing.assert_allclose(played, np.c_[melody.onset, melody.offset, melody.midi], atol=2e-3)


def test_midi_has_a_track_for_each_part(tmp_path):
    bass = notes((0, 2, 40))
    write_midi(tmp_path / "a.mid", {"Soprano": MELODY, "Bass": bass, "Tacet": Notes.empty()}, None)
    soprano, second = pretty_midi.PrettyMIDI(str(tmp_path / "a.mid")).instruments
    assert (soprano.name, second.name) == ("Soprano", "Bass")
    assert_plays(soprano, MELODY)
    assert_plays(second, bass)


@pytest.mark.parametrize("start", [0, 0.02, 0.7, 5.3])
@pytest.mark.parametrize("first", [0, 2])
def test_midi_bars_follow_the_beats_and_notes_keep_their_times(tmp_path, start, first):
    place = np.array([1, 2, 3, 4, 1, 2, 3, 4, 1, 2, 3, 1, 2, 3, 4, 1])[first:]
    time = start + np.r_[0, np.linspace(0.6, 0.4, len(place) - 1).cumsum()]
    melody = notes(*np.c_[MELODY.onset, MELODY.offset, MELODY.midi], (14, 15, 62))
    write_midi(tmp_path / "a.mid", {"Voice": melody}, Beats(time, place))
    midi = pretty_midi.PrettyMIDI(str(tmp_path / "a.mid"))
    assert_plays(midi.instruments[0], melody)
    downbeats = midi.get_downbeats()
    inside = (downbeats > max(time[0] - 0.01, 0.003)) & (downbeats < time[-1] + 0.01)
    np.testing.assert_allclose(downbeats[inside], time[(place == 1) & (time > 0)], atol=1e-3)


def test_midi_survives_a_long_break_in_the_beats(tmp_path):
    beats = Beats(np.r_[steady(4).time, steady(4, 60).time], steady(8).beat)
    write_midi(tmp_path / "a.mid", {"Voice": MELODY}, beats)
    assert_plays(pretty_midi.PrettyMIDI(str(tmp_path / "a.mid")).instruments[0], MELODY)


def test_notation_has_pickup_key_ties_rests_clef_and_tempo(tmp_path):
    melody = notes((1.52, 1.97, 45), (2, 3, 50), (3.5, 4.76, 54), (4.76, 5, 49), (5, 5.5, 43))
    paths = tmp_path / "a.musicxml", tmp_path / "b.musicxml"
    for path in paths:
        write_musicxml(path, {"Voice": melody}, steady(16), "R&B <1>\x07")
    assert paths[0].read_bytes() == paths[1].read_bytes()
    score = music21.converter.parse(paths[0], forceSource=True)
    bars = [
        [(n.name if n.isRest else n.nameWithOctave, n.quarterLength) for n in bar.notesAndRests]
        for bar in score[music21.stream.Measure]
    ]
    assert bars == [
        [("A2", 1)],
        [("D3", 2), ("rest", 1), ("F#3", 1)],
        [("F#3", 1.5), ("C#3", 0.5), ("G2", 1), ("rest", 1)],
    ]
    assert [n.tie.type for n in score[music21.note.Note] if n.tie] == ["start", "stop"]
    assert score.metadata.bestTitle == "R&B <1>?"
    assert score[music21.key.KeySignature].first().sharps == 2
    assert score[music21.clef.Clef].first().sign == "F"
    assert score[music21.tempo.MetronomeMark].first().number == 120


@pytest.mark.parametrize("seed", range(4))
def test_notation_reads_back_as_the_notes_through_changes_of_metre(tmp_path, seed):
    random = np.random.default_rng(seed)
    place = np.concatenate([np.arange(n) + 1 for n in (4, 3, 5, 1, 2, 4, 4)])
    edges = np.r_[0, random.integers(1, 12, 24).cumsum()]
    rows = np.c_[edges[:-1], edges[1:], random.integers(55, 75, 24)][np.arange(24) % 4 != 2]
    parts = {"Voice": notes(*rows / [8, 8, 1]), "Tacet": Notes.empty()}
    write_musicxml(tmp_path / "a.musicxml", parts, Beats(steady(len(place)).time, place), "a")
    voice, tacet = music21.converter.parse(tmp_path / "a.musicxml", forceSource=True).parts
    read = []
    for note in voice.flatten().notes:
        start = read.pop()[0] if note.tie and note.tie.type != "start" else 4 * note.offset
        read.append([start, 4 * (note.offset + note.quarterLength), note.pitch.midi])
    assert read == rows.tolist()
    assert tacet.highestTime == voice.highestTime


@pytest.mark.parametrize("figure", [(3, 1), (1, 1, 1, 1), (2, 1, 1), (1, 2, 1), (6, 2), (3, 3, 2)])
def test_exact_dotted_and_syncopated_rhythms_inside_a_phrase_are_kept(figure):
    edges = np.r_[0, np.cumsum([*figure * 4, 4])]
    melody = notes(*np.c_[edges[:-1] / 8, edges[1:] / 8, np.full(len(edges) - 1, 60)])
    (voice,) = quantise([melody], BarGrid(steady(16)))
    assert [span.start for span in voice] == (6 * edges[:-1]).tolist()


def test_notation_of_silence_is_an_empty_bar(tmp_path):
    write_musicxml(tmp_path / "a.musicxml", {"Voice": Notes.empty()}, steady(8), "a")
    score = music21.converter.parse(tmp_path / "a.musicxml", forceSource=True)
    assert [(n.isRest, n.quarterLength) for n in score.flatten().notesAndRests] == [(True, 4)]


def test_notes_that_share_a_sixteenth_stay_one_voice():
    melody = notes((0, 0.02, 59), (0.02, 0.1, 60), (0.5, 0.55, 61), (0.55, 1, 62))
    (voice,) = quantise([melody], BarGrid(steady(8)))
    assert voice == [Span(0, 12, 60), Span(24, 30, 61), Span(30, 48, 62)]


def test_spelling_keeps_the_pitch_and_needs_no_accidental_in_the_key():
    for sharps in range(-6, 7):
        scale = {p.pitchClass: p.step for p in music21.key.KeySignature(sharps).asKey().pitches}
        for midi in range(54, 66):
            letter, alteration, octave = spell(midi, sharps)
            assert music21.pitch.Pitch(f"{letter}{octave}").midi + alteration == midi
            assert abs(alteration) <= 1
            assert letter == scale.get(midi % 12, letter)


def test_a_long_plot_wraps_into_rows_and_silence_still_draws(tmp_path):
    plot_transcription(tmp_path / "a.png", PitchTrack(np.zeros(0)), Notes.empty(), None, "$_^$ 歌")
    plot_transcription(tmp_path / "b.png", PitchTrack(np.full(5000, 262.0)), MELODY, steady(99), "")
    short, long = (matplotlib.image.imread(tmp_path / name) for name in ("a.png", "b.png"))
    assert long.shape[0] > 1.5 * short.shape[0]
    assert (long[..., 2] - long[..., 0] > 0.4).sum() > (short[..., 2] - short[..., 0] > 0.4).sum()


@pytest.mark.parametrize("seed", range(4))
def test_a_ragged_choir_that_drags_is_written_as_it_was_meant(seed):
    random = np.random.default_rng(seed)
    edges = np.r_[0, np.tile([4, 2, 2, 8], 4).cumsum()]
    parts = []
    for pitch in (72, 64, 55, 48):
        sung = (edges + np.linspace(0.2, 0.7, 17) + random.uniform(-0.3, 0.3, 17)) / 8
        parts.append(notes(*np.c_[sung[:-1], sung[1:] - 0.1, np.full(16, pitch)]))
    for voice in quantise(parts, BarGrid(steady(20))):
        assert [span.start for span in voice] + [voice[-1].end] == (6 * edges).tolist()


@given(st.lists(st.lists(st.floats(0.01, 1.5), min_size=2, max_size=16), min_size=1, max_size=3))
def test_any_rhythm_becomes_single_voices_without_sixteenth_rests(lengths):
    times = [np.cumsum(part[: len(part) // 2 * 2]).reshape(-1, 2) for part in lengths]
    parts = [notes(*np.c_[time, np.arange(len(time))]) for time in times]
    for voice, time in zip(quantise(parts, BarGrid(steady(8))), times, strict=True):
        start, end, index = np.array(voice).T
        gaps = start[1:] - end[:-1]
        assert (end > start).all()
        assert ((gaps == 0) | (gaps >= 12)).all()
        assert (abs(start / 6 - 8 * time[index, 0]) <= 4).all()


@pytest.mark.parametrize(
    ("line", "sharps", "written"),
    [
        ((62, 63, 64), 0, "D#"),
        ((64, 63, 62), 0, "Eb"),
        ((67, 68, 67), 0, "Ab"),
        ((62, 61, 62), -2, "C#"),
        ((65, 66, 62), -2, "F#"),
    ],
)
def test_a_chromatic_note_is_spelled_by_where_it_goes(line, sharps, written):
    voice = [Span(i, i + 1, midi) for i, midi in enumerate(line)]
    letter, alteration, _ = spellings(voice, lambda _: sharps)[voice[1]]
    assert letter + {1: "#", -1: "b"}[alteration] == written


def test_a_low_alto_keeps_the_treble_clef():
    assert clef_for("alto 2", [Span(0, 4, 57)]) == "treble"
