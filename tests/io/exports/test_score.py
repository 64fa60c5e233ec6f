"""What is placed on the grid comes back from MIDI, MusicXML and the engraving, in any metre."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from xml.etree import ElementTree

import mido
import music21
import numpy as np
import pretty_midi
import pytest

from sbs_torch._bars import TICKS, Bar, slot_ticks
from sbs_torch._values import Beats, InputError, Meter, Notes
from sbs_torch.io.exports import svg
from sbs_torch.io.exports.keys import Key, find_keys
from sbs_torch.io.exports.midi import write_midi
from sbs_torch.io.exports.musicxml import write_musicxml
from sbs_torch.io.exports.rhythm import Span
from sbs_torch.io.exports.symbols import bar_symbols

PERIOD = 0.6
TUNE = [0, 2, 4, 5, 7, 9, 11, 12, 7, 4, 5, 2, 11, 7, 2, 0]


def grid(meter, start=0.0, first=0, count=40):
    index = np.arange(count)
    return Beats(start + PERIOD * index, (index + first) % meter.beats + 1, meter.unit)


def placed(edges, midi, start=0.0):
    time = start + PERIOD * np.asarray(edges) / TICKS
    midi = np.asarray(midi)
    sounds = midi > 0
    return Notes(time[:-1][sounds], time[1:][sounds], *[midi[sounds]] * 2, np.ones(sounds.sum()))


def engraved(tmp_path, notes, beats):
    write_musicxml(tmp_path / "a.musicxml", {"Voice": notes}, beats, "a")
    return music21.converter.parse(tmp_path / "a.musicxml", forceSource=True)


@pytest.mark.parametrize("name", ["2/4", "3/4", "4/4", "6/8", "9/8", "12/8", "2/2", "3/8", "6/4"])
def test_any_slots_read_back_alike_from_midi_and_musicxml(tmp_path, name):
    meter, random = Meter.parse(name), np.random.default_rng(len(name) + ord(name[0]))
    edges = slot_ticks(
        np.r_[0, random.choice([1, 2, 3, 4, 6, 12, 30], 40).cumsum()], meter.compound
    )
    midi = random.integers(55, 75, 40) * (np.arange(40) % 5 != 3)
    notes, beats = placed(edges, midi), grid(meter)
    quarters = np.c_[notes.onset, notes.offset] / PERIOD * meter.unit

    score, read = engraved(tmp_path, notes, beats), []
    for note in score.flatten().notes:
        start = read.pop()[0] if note.tie and note.tie.type != "start" else note.offset
        read.append([start, note.offset + note.quarterLength, note.pitch.midi])
    np.testing.assert_allclose(np.array(read, float), np.c_[quarters, notes.midi], atol=1e-6)
    assert [s.ratioString for s in score[music21.meter.TimeSignature]] == [name]

    write_midi(tmp_path / "a.mid", {"Voice": notes}, beats)
    file = pretty_midi.PrettyMIDI(str(tmp_path / "a.mid"))
    ticks = [[file.time_to_tick(t) for t in (n.start, n.end)] for n in file.instruments[0].notes]
    np.testing.assert_allclose(np.array(ticks) / file.resolution, quarters, atol=1e-6)
    assert [f"{s.numerator}/{s.denominator}" for s in file.time_signature_changes] == [name]


@pytest.mark.parametrize("start", [0, 0.004, 0.1, 0.37, 1.0, 1.2, 7.77])
@pytest.mark.parametrize("first", [0, 1, 2])
def test_midi_opens_at_the_tempo_in_the_metre_whatever_the_lead_in(tmp_path, start, first):
    notes, beats = (
        placed(24 * np.arange(17), 60 + np.array(TUNE), start),
        grid(Meter(3), start, first),
    )
    write_midi(tmp_path / "a.mid", {"Voice": notes}, beats)
    file = pretty_midi.PrettyMIDI(str(tmp_path / "a.mid"))
    when, bpm = file.get_tempo_changes()
    assert bpm[0] == pytest.approx(100)
    assert bpm[-1] == pytest.approx(100)
    assert when[-1] <= start + 0.003
    assert [(s.numerator, s.denominator) for s in file.time_signature_changes] == [(3, 4)]
    onsets = [note.start for note in file.instruments[0].notes]
    np.testing.assert_allclose(onsets, notes.onset, atol=6e-3)
    places = np.array([file.time_to_tick(t) for t in onsets]) / file.resolution % 3
    assert places.tolist() == (beats.beat[:16] - 1).tolist()


def test_a_table_rounded_to_hundredths_gives_one_tempo(tmp_path):
    beats = Beats((np.arange(60) * 60 / 72).round(2), np.arange(60) % 4 + 1)
    write_midi(tmp_path / "a.mid", {"Voice": placed([0, 24], [60])}, beats)
    tempos = pretty_midi.PrettyMIDI(str(tmp_path / "a.mid")).get_tempo_changes()[1]
    assert tempos == pytest.approx([72], abs=0.01)


@pytest.mark.parametrize(
    ("edges", "compound", "lengths", "groups"),
    [
        ([0, 8, 16, 24, 96], False, [8, 8, 8, 72], {(0, 24)}),
        ([0, 16, 32, 48, 96], False, [16, 16, 16, 48], {(0, 48)}),
        ([0, 12, 16, 20, 24, 96], False, [12, 4, 4, 4, 72], {(12, 24)}),
        ([0, 36, 60, 96], False, [36, 12, 12, 36], set()),
        ([0, 16, 24, 64, 96], True, [16, 8, 24, 16, 8, 24], set()),
    ],
)
def test_values_show_the_beats_and_group_the_triplets(edges, compound, lengths, groups):
    voice = [Span(a, b, 60) for a, b in pairwise(edges)]
    symbols = list(bar_symbols(voice, 0, 96, compound))
    assert [symbol.length for symbol in symbols] == lengths
    assert {(s.triplet.start, s.triplet.stop) for s in symbols if s.triplet} == groups


def keys_of(midi):
    spans = [Span(TICKS * i, TICKS * (i + 1), note) for i, note in enumerate(midi)]
    return find_keys(spans, [Bar(start, 4) for start in range(0, len(midi), 4)])


@pytest.mark.parametrize("sharps", range(-6, 6))
def test_a_tune_gets_its_key_in_every_transposition(sharps):
    tonic = 60 + 7 * sharps % 12
    assert set(keys_of(tonic + np.array(TUNE))) == {Key(sharps, False)}
    minor = tonic + np.array([9, 11, 12, 14, 16, 17, 16, 12, 14, 11, 8, 4, 9, 12, 8, 9])
    (key,) = set(keys_of(minor))
    assert key == Key(sharps, True)
    oracle = music21.key.KeySignature(sharps).asKey("minor").tonic.name
    assert key.name == oracle.replace("-", "b") + "m"


def test_the_key_and_the_spelling_change_with_the_tune_but_not_for_a_passing_note(tmp_path):
    midi = np.r_[64 + np.array(TUNE * 2), 65 + np.array(TUNE * 2)]
    midi[3] += 1
    notes = placed(24 * np.arange(65), midi)
    score = engraved(tmp_path, notes, grid(Meter(4)))
    keys = [(key.measureNumber, key.sharps) for key in score[music21.key.KeySignature]]
    assert keys == [(1, 4), (9, -1)]
    assert [note.name for note in score.flatten().notes if note.pitch.midi == 70] == [
        "A#",
        *["B-"] * 4,
    ]
    write_midi(tmp_path / "a.mid", {"Voice": notes}, grid(Meter(4)))
    names = [m.key for m in mido.MidiFile(tmp_path / "a.mid") if m.type == "key_signature"]
    assert names == ["E", "F"]


def test_the_engraving_shows_every_note_and_is_the_same_in_any_thread(tmp_path):
    parts = {"Voice": placed([0, 8, 16, 24, 48, 96], [60, 62, 64, 65, 67])}
    svg.write_svg(tmp_path / "a.svg", parts, grid(Meter(4)), "R&B <1>")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(svg.write_svg, tmp_path / "b.svg", parts, grid(Meter(4)), "R&B <1>").result()
    assert (tmp_path / "a.svg").read_bytes() == (tmp_path / "b.svg").read_bytes()
    classes = [node.get("class") for node in ElementTree.parse(tmp_path / "a.svg").iter()]
    assert (classes.count("note"), classes.count("tuplet")) == (5, 1)


def test_without_verovio_the_error_gives_the_install_line(tmp_path, monkeypatch):
    monkeypatch.setattr(svg, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"sbs-torch\[engrave\]"):
        svg.write_svg(tmp_path / "a.svg", {"Voice": Notes.empty()}, None, "a")


@pytest.mark.parametrize("text", ["", "4", "0/4", "4/3", "13/8", "3/4/4", "six/8"])
def test_a_bad_metre_is_named(text):
    with pytest.raises(InputError, match="such as 3/4"):
        Meter.parse(text)
