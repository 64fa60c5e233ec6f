"""The Score type, the choice of file and part, and scores as tables and MIDI."""

import mido
import numpy as np
import pretty_midi
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sbs_torch._values import InputError, Notes
from sbs_torch.io.exports.midi import write_midi
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.io.scores.reading import find_score, read_melody, read_score
from sbs_torch.io.tables.kinds import write_notes

# Each note: the rest before it and its length, in sixteenths, and its pitch.
TUNES = st.lists(
    st.tuples(st.integers(0, 4), st.integers(1, 12), st.integers(36, 90)), min_size=1, max_size=20
)


def timed(tune):
    rest, length, pitch = np.array(tune).T
    onset = np.cumsum(rest + length) - length
    return np.c_[onset / 4, length / 4, pitch]


def rows(score):
    return np.c_[score.onset, score.duration, score.pitch].tolist()


def table(folder, text):
    (path := folder / "a.score.csv").write_text(text)
    return path


def on(quarter, note, channel=0, velocity=80):
    return quarter, mido.Message("note_on", note=note, channel=channel, velocity=velocity)


def played(notes, channel=0):
    offs = [on(start + length, int(key), channel, 0) for start, length, key in notes]
    return offs + [on(start, int(key), channel) for start, _, key in notes]


def meta(quarter, kind, **fields):
    return quarter, mido.MetaMessage(kind, **fields)


def midi(folder, *tracks, kind=1, resolution=96):
    file = mido.MidiFile(type=kind, ticks_per_beat=resolution, charset="utf-8")
    for events in tracks:
        track, now = file.add_track(), 0
        for quarter, message in sorted(events, key=lambda event: event[0]):
            track.append(message.copy(time=round(quarter * 96) - now))
            now = round(quarter * 96)
    file.save(folder / "a.mid")
    return folder / "a.mid"


def band(folder, *names, worded=()):
    tracks = [
        [meta(0, "track_name", name=name), *played([(index, 1, 60 + index)])]
        + [meta(index, "lyrics", text="la")] * (name in worded)
        for index, name in enumerate(names)
    ]
    return midi(folder, *tracks)


@pytest.mark.parametrize("text", ["pitch\n64\n60\n61\n", "64\n60\n61\n", "Note\nE4\nC4\nDb4\n"])
def test_a_pitch_list_keeps_its_order_and_has_no_rhythm(tmp_path, text):
    score = read_melody(table(tmp_path, text))
    assert score.pitch.tolist() == [64, 60, 61]
    assert (len(score), score.onset, score.duration, score.has_tempo) == (3, None, None, False)


@pytest.mark.parametrize(
    ("text", "has_tempo"),
    [
        ("onset,offset,pitch\n3,3.5,60\n3.5,4,62\n", True),
        ("pitch,onset_ms\n62,3500\n60,3000\n", True),
        ("pitch;duration\nC4;0,5\nD4;0,5\n", True),
        ("pitch,Duration (quarters)\n60,1\n62,1\n", False),
        ("onset_beats,offset_beats,pitch\n4,5,60\n5,6,62\n", False),
    ],
)
def test_table_times(tmp_path, text, has_tempo):
    score = read_score(table(tmp_path, text))
    assert (rows(score), score.has_tempo) == ([[0, 1, 60], [1, 1, 62]], has_tempo)
    assert (score.seconds(1.0), score.bar_and_beat(5.5)) == (0.5, (2, 2.5))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("pitch\n", "no notes"),
        ("onset\n1\n", "no 'pitch'"),
        ("C4\nD4\n", "write 'pitch' above"),
        ("1\n3\n5\n", "may not be MIDI"),
        ("pitch\nC4\nrest\n", "line 3.*not a note name"),
        ("0,60\n1,62\n", "unclear"),
        ("pitch\n60\n0\n", "line 3.*leave rests out"),
        ("pitch,duration\n60,500\n", "duration_ms"),
        ("pitch,duration\n60,0\n", "does not end"),
        ("pitch,offset\n60,1\n", "no 'onset'"),
        ("pitch,onset,duration_quarters\n60,0,1\n", "head them alike"),
        pytest.param("pitch\n" + "60\n" * 200_001, "limit of 200,000 notes", id="long"),
    ],
)
def test_unusable_tables_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"a\.score\.csv: .*{cause}"):
        read_score(table(tmp_path, text))


@given(TUNES)
def test_our_own_outputs_read_back(tmp_path_factory, tune):
    folder = tmp_path_factory.mktemp("own")
    onset, length, pitch = timed(tune).T
    notes = Notes(onset, onset + length, pitch - 0.7, pitch.astype(int), np.ones(len(pitch)))
    write_notes(folder / "a.notes.csv", notes)
    write_midi(folder / "a.mid", {"声": notes}, None)
    for score in map(read_melody, (folder / "a.notes.csv", folder / "a.mid")):
        assert score.pitch.tolist() == pitch.tolist()
        assert_allclose(score.seconds(score.onset), onset - onset[0], atol=1e-6)
        assert_allclose(score.seconds(score.onset + score.duration), notes.offset - onset[0])
    assert score.part_names == ("声",)


@given(TUNES, st.data())
def test_a_cut_table_gives_its_whole_rows_or_is_refused(tmp_path_factory, tune, data):
    text = "pitch,duration_quarters\n" + "".join(f"{p:g},{d}\n" for _, d, p in timed(tune))
    text = text[: data.draw(st.integers(0, len(text)))]
    try:
        pitch = read_score(table(tmp_path_factory.mktemp("cut"), text)).pitch
    except InputError:
        assert text.count("\n") < 2 or not text.endswith("\n")
    else:
        assert pitch.tolist() == timed(tune)[: len(pitch), 2].tolist()


@given(TUNES, st.dictionaries(st.integers(0, 30), st.integers(200_000, 2_000_000), max_size=5))
def test_midi_times_agree_with_pretty_midi(tmp_path_factory, tune, tempos):
    conductor = [meta(quarter, "set_tempo", tempo=tempo) for quarter, tempo in tempos.items()]
    path = midi(tmp_path_factory.mktemp("midi"), conductor, played(timed(tune)))
    score, oracle = read_score(path), pretty_midi.PrettyMIDI(str(path)).instruments[0].notes
    assert rows(score) == (timed(tune) - [timed(tune)[0, 0], 0, 0]).tolist()
    assert score.has_tempo == bool(tempos)
    expected = [note.end - oracle[0].start for note in oracle]
    assert_allclose(score.seconds(score.onset + score.duration), expected)


def test_type_0_has_a_part_for_each_channel_but_the_drums(tmp_path):
    events = played([(0, 1, 36)], 9) + played([(1, 4, 48)]) + played([(2, 1, 72), (3, 1, 74)], 3)
    events += [meta(0, "track_name", name="Title"), meta(2, "set_tempo", tempo=10**6)]
    path = midi(tmp_path, events + [meta(q, "lyrics", text="la") for q in (2, 3)], kind=0)
    score = read_score(path)
    assert (score.part_names, score.part.tolist()) == (("Channel 1", "Channel 4"), [0, 1, 1])
    assert score.bpm_at(np.array([0, 0.9, 1, 9])).tolist() == [120, 120, 60, 60]
    assert rows(read_melody(path)) == [[1, 1, 72], [2, 1, 74]]


def test_overlaps_and_lost_releases_on_one_key(tmp_path):
    overlapping = [[0, 1.5, 60], [1, 1, 60]]
    assert rows(read_score(midi(tmp_path, played(overlapping)))) == overlapping
    path = midi(tmp_path, [on(0, 60), *played([(1, 1, 60), (8, 1, 60)])])
    assert rows(read_score(path)) == [[0, 1, 60], [1, 1, 60], [8, 1, 60]]


def test_midi_bars_with_a_pickup_and_a_change_of_metre(tmp_path):
    signatures = [
        meta(quarter, "time_signature", numerator=beats, denominator=unit)
        for quarter, beats, unit in ((0, 1, 4), (1, 3, 4), (7, 6, 8))
    ]
    score = read_score(midi(tmp_path, signatures, played([(0.5, 12, 60)])))
    bar, beat = score.bar_and_beat(np.array([0, 0.5, 4.5, 7.5, 9.5]))
    assert (bar.tolist(), beat.tolist()) == ([0, 1, 2, 3, 4], [3.5, 1, 2, 3, 1])


def test_unusable_midi_is_refused(tmp_path):
    note = played([(0, 1, 60)])
    for tracks, options, cause in (
        ([played([(0, 1, 36)], 9)], {}, "no notes"),
        ([note], {"kind": 2}, "type 2"),
        ([note], {"resolution": -6360}, "SMPTE"),
        ([played([(0, 10**6, 60)])], {}, "limit of 50,000 bars"),
    ):
        with pytest.raises(InputError, match=cause):
            read_score(midi(tmp_path, *tracks, **options))
    whole = (path := midi(tmp_path, note, note)).read_bytes()
    cases = [(whole[:size], "truncated") for size in range(1, len(whole))]
    cases += [(whole[:22] + b"\xff" * 10**6, "damaged"), (whole + bytes(2**21), "limit of 2 MB")]
    for content, cause in [*cases, (b"pitch\n60\n", "not a MIDI")]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read_score(path)


def test_damaged_midi_is_refused_or_gives_a_valid_score(tmp_path):
    conductor = [meta(0, kind) for kind in ("set_tempo", "time_signature", "key_signature")]
    path = midi(tmp_path, conductor, played([(0, 1, 60), (1, 2, 62)]))
    whole, random, refused = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(0), 0
    for _ in range(500):
        damaged = whole.copy()
        damaged[random.integers(len(whole), size=2)] = random.integers(256, size=2)
        path.write_bytes(damaged.tobytes())
        try:
            score = read_melody(path, 1)
        except InputError:
            refused += 1
        else:
            assert (score.duration > 0).all() and np.isfinite(score.seconds(score.onset)).all()
    assert 0 < refused < 500


@pytest.mark.parametrize(
    ("notes", "line"),
    [
        ([(0, 1, 60), (0, 1, 67), (0.01, 1, 64)], [[0, 1, 67]]),
        ([(0, 1.5, 64), (1, 1, 62)], [[0, 1, 64], [1, 1, 62]]),
        ([(0, 4, 60), (1, 1, 67)], [[0, 1, 60], [1, 1, 67]]),
        ([(0, 2, 72), (1, 1, 60), (2, 1, 71)], [[0, 2, 72], [2, 1, 71]]),
        ([(0, 2, 72), (1, 3, 60), (2, 1, 71)], [[0, 2, 72], [2, 1, 71]]),
    ],
)
def test_melody_is_the_top_line(tmp_path, notes, line):
    assert rows(read_melody(midi(tmp_path, played(notes)))) == line


@given(st.lists(st.tuples(st.integers(0, 16), st.integers(1, 8), st.integers(60, 66)), min_size=1))
def test_any_melody_is_one_note_at_a_time(tmp_path_factory, notes):
    text = "onset,duration,pitch\n" + "".join(f"{o},{d},{p}\n" for o, d, p in notes)
    line = read_melody(table(tmp_path_factory.mktemp("line"), text))
    assert (line.duration > 0).all() and (line.duration[:-1] <= np.diff(line.onset)).all()
    assert rows(line.melody()) == rows(line)


def test_a_part_is_chosen_by_name_or_number_and_keeps_the_clock(tmp_path):
    path = band(tmp_path, "Soprano", "Alto\x1b", "Tenor", "tenor")
    for choice in ("ALTO?", 2, "2"):
        assert rows(read_score(path, choice)) == [[1, 1, 61]]
    for choice in ("Bass", 0, 5, "Tenor"):
        with pytest.raises(InputError, match=r"1 \(Soprano\), 2 \(Alto\?\), 3 \(Tenor\)"):
            read_score(path, choice)


@pytest.mark.parametrize(
    ("names", "worded", "sung"),
    [
        (("Piano", "Flute"), ("Flute",), "Flute"),
        (("Bass", "Lead_Vocal", "Backing Vocals", "Alto Sax"), (), "Lead_Vocal"),
        (("Piano", "Tenor"), (), "Tenor"),
        (("Piano", "Bass"), (), None),
        (("Soprano", "Bass"), (), None),
        (("Soprano", "Alto"), ("Soprano",), None),
        (("Voice", "Other"), ("Voice", "Other"), None),
    ],
)
def test_the_sung_part_is_taken_only_when_evident(tmp_path, names, worded, sung):
    path = band(tmp_path, *names, worded=worded)
    if sung:
        assert read_melody(path).part_names == (sung,)
    else:
        with pytest.raises(InputError, match="--part"):
            read_melody(path)


def test_our_transcription_is_not_found_as_a_score(tmp_path):
    take = tmp_path / "a.b.f0.csv"
    writers = {".musicxml": lambda text, path: path.write_text(text)}
    OutputFolder(tmp_path, "transcribe").write("a.b", "ours", writers)
    assert find_score(take) is None
    for name in ("a.b.MID", "a.b.mxl", "a.b.musicxml", "a.b.score.csv"):
        (tmp_path / name).write_text("theirs")
        assert find_score(take) == tmp_path / name


def test_the_followers_truth_lies_on_the_scores_onsets(shared_data):
    for path in (shared_data / "follow").glob("*.mid"):
        truth = np.loadtxt(path.with_suffix(".truth.csv"), delimiter=",", skiprows=1)[:, 1]
        assert np.abs(truth[:, None] - read_score(path).onset).min(axis=1).max() < 2e-3
