import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbs_torch._values import InputError, Notes
from sbs_torch.io.tables.kinds import (
    read_beats,
    read_checked,
    read_columns,
    read_notes,
    read_pitch_track,
    read_singers,
    write_checked,
    write_notes,
)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "take.csv"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@st.composite
def dialects(draw):
    """A function that spells a header and rows as some program or spreadsheet would."""
    separator, mark = draw(st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]))
    newline = draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    title = draw(st.sampled_from([[], ["Séance 3, take 2"], ["# exported"]]))
    case = draw(st.sampled_from([str.lower, str.upper, str.title]))
    quote = draw(st.sampled_from(["{}", '"{}"']))

    def spell(header, rows):
        lines = [[quote.format(case(name)) for name in header]]
        lines += [[str(value).replace(".", mark) for value in row] for row in rows]
        return newline.join([*title, *map(separator.join, lines), ""]).encode(encoding)

    return spell


@given(
    dialects(),
    st.lists(st.just(0.0) | st.floats(50, 1500), min_size=1, max_size=30),
    st.sampled_from(["0", "-220.0", "NaN", "--undefined--"]),
)
def test_f0_is_the_same_in_every_dialect(table, spell, frequency, unvoiced):
    rows = [(i / 100, value or unvoiced) for i, value in enumerate(frequency)]
    track = read_pitch_track(table(spell(["time", "frequency"], rows)))
    np.testing.assert_allclose(track.frequency, frequency)


@given(dialects(), st.lists(st.floats(0.2, 2), min_size=2, max_size=30), st.integers(2, 7))
def test_beats_are_the_same_in_every_dialect(table, spell, intervals, metre):
    time, place = np.cumsum(intervals), np.arange(len(intervals)) % metre + 1
    beats = read_beats(table(spell(["time", "beat"], zip(time, place, strict=True))))
    assert (beats.time.tolist(), beats.beat.tolist()) == (time.tolist(), place.tolist())


@given(
    dialects(),
    st.lists(st.tuples(st.floats(0.05, 3), st.floats(30, 84)), max_size=20),
    st.permutations(range(3)),
)
def test_notes_are_the_same_in_every_dialect_and_column_order(table, spell, melody, order):
    length, pitch = np.reshape(melody, (-1, 2)).T
    columns = np.stack([length.cumsum() - length, length.cumsum(), pitch], axis=1)
    header = np.array(["onset", "offset", "pitch"])[order]
    notes = read_notes(table(spell(header, columns[:, order])))
    np.testing.assert_array_equal(np.stack([notes.onset, notes.offset, notes.pitch], 1), columns)
    np.testing.assert_array_equal(notes.midi, np.rint(pitch))
    assert (notes.confidence == 1).all()


@given(
    st.sampled_from(["", "time,frequency\n", "time;beat\n", "onset,offset,pitch\n"]),
    st.text('0123456789.,;-e \t\n"#', max_size=40).map(str.encode) | st.binary(max_size=40),
)
def test_any_content_is_read_or_refused_by_name(table, header, body):
    path = table(header.encode() + body)
    for reader in (read_pitch_track, read_beats, read_notes):
        try:
            result = reader(path)
        except InputError as error:
            assert str(error).startswith(str(path))
        else:
            assert all(np.isfinite(values).all() for values in vars(result).values())


@pytest.mark.parametrize(
    "text",
    [
        "0.01,220\n0.02,220\n0.04,440\n0.05,440\n0.06,440\n",  # Tony: rows are missing
        "0,01 220,0\n0,02 220,0\n0,04 440,0\n0,05 440,0\n0,06 440,0\n",
        "Time (ms)  F0 (Hz)\n10  220\n20  220\n40  440\n50  440\n60  440\n",
        "time,f0\n[ms],[Hz]\n10,220\n20,220\n40,440\n50,440\n60,440\n",
        "# time midi\n0.01 57\n0.02 57\n0.04 69\n0.05 69\n0.06 69\n",
        "time,frequency,confidence\n0,90,.1\n.01,220,.9\n.02,220,.8\n.03,700,.2\n"
        ".04,440,1\n.05,440,1\n.06,440,1\n",
        ",times,f0,voiced_flag,voiced_prob\n0,0,,False,0\n1,.01,220,True,.1\n2,.02,220,True,.2\n"
        "3,.03,300,False,0\n4,.04,440,True,1\n5,.05,440,True,1\n6,.06,440,True,1\n",
        '"ooTextFile"\n"PitchTier"\n0 1 5\n.01\t220\n.02\t220\n.04\t440\n.05\t440\n.06\t440\n',
    ],
)
def test_f0_from_other_trackers(table, text):
    frequency = read_pitch_track(table(text)).frequency
    np.testing.assert_allclose(frequency, [0, 220, 220, 0, 440, 440, 440])


@pytest.mark.parametrize("step", [0.0029, 0.0058, 0.016, 0.032])
def test_resampling_follows_glides_but_not_gaps_or_leaps(table, step):
    time = np.arange(0, 3, step)
    time = time[(time < 1) | (time > 1.5)]

    def contour(t):
        return 200 * 2 ** (t / 4) * np.where(t > 2.005, 2, 1)

    rows = "".join(f"{t:.5f},{f:.4f}\n" for t, f in zip(time, contour(time), strict=True))
    track = read_pitch_track(table(rows))
    assert not track.frequency[103:148].any()
    for frames in (slice(0, 96), slice(154, 198), slice(203, 295)):
        np.testing.assert_allclose(track.frequency[frames], contour(track.time[frames]), rtol=1e-4)
    assert not ((track.frequency > 290) & (track.frequency < 560)).any()


@pytest.mark.parametrize(
    ("text", "places"),
    [
        ("0.5\n1.0\n1.5\n2.0\n2.5\n", [1, 2, 3, 4, 1]),
        ("0.5,1.3\n1.0,2.1\n1.5,2.2\n2.0,2.3\n2.5,3.1\n", [3, 1, 2, 3, 1]),
        ("0.5\t0.5\t2\n1.0\t1.0\t1\n1.5\t1.5\t2\n2.0\t2.0\t1\n2.5\t2.5\t2\n", [2, 1, 2, 1, 2]),
        ("0.5,New Point\n1,New Point\n1.5,New Point\n2,\n2.5,\n", [1, 2, 3, 4, 1]),
    ],
)
def test_beats_from_editors(table, text, places):
    beats = read_beats(table(text))
    assert (beats.time.tolist(), beats.beat.tolist()) == ([0.5, 1, 1.5, 2, 2.5], places)


@pytest.mark.parametrize(
    "text",
    [
        "0.5,220,0.4,0.8,\n1,440,1,0.8,\n",  # Tony
        "0.5\t0.9\tA3\n1.0\t2.0\tA4\n",  # Audacity
        "0.5 0.9 220.0\n1.0 2.0 440.0\n",
        "Start (ms),Duration (ms),MIDI\n1000,1000,69\n500,400,57\n",
    ],
)
def test_notes_from_editors(table, text):
    notes = read_notes(table(text))
    np.testing.assert_allclose([notes.onset, notes.offset], [[0.5, 1], [0.9, 2]])
    assert notes.midi.tolist() == [57, 69]


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (read_pitch_track, "time,pitch\n0,60.5\n0.01,61\n", "'pitch_hz' or 'pitch_midi'"),
        (read_pitch_track, "0,220\n10,220\n20,220\n", "'time_ms'"),
        (read_pitch_track, "time,frequency\n0,00,220,5\n", "line 2: .*decimal commas"),
        (read_pitch_track, "time,frequency\n0.01,220\n0,220\n", "line 3: .*not later"),
        (read_pitch_track, "time,frequency\n0,220\n0.01,high\n", "line 3: 'high'"),
        (read_pitch_track, "time,loudness\n0,220\n0.01,220\n", "no 'frequency' column"),
        (read_pitch_track, "time_s,frequency\n0,220\n1e9,220\n", "limit"),
        (read_pitch_track, "0,220,330\n0.01,220,330\n", "add a header"),
        (read_beats, "500\n1000\n1500\n", "'time_ms'"),
        (read_beats, "0,5\n1,1\n2,7\n", "decimal commas or two columns"),
        (read_beats, "time,beat\n0.5,0\n1,1\n", "line 2: .*counted from 1"),
        (read_beats, "time,beat\n#DIV/0!,1\n1,2\n2,3\n", "line 2: '#DIV/0!'"),
        (read_beats, "time\n0.5\n", "two beats"),
        (read_notes, "onset,offset,pitch\n1,0.5,60\n", "line 2: .*--note-end duration"),
        (read_notes, "onset,offset,pitch\n100,600,60\n", "'offset_ms'"),
        (read_notes, "1,0.5,60\n2,0.5,62\n", "add a header"),
    ],
)
def test_ambiguous_or_broken_tables_say_what_settles_it(table, reader, text, message):
    with pytest.raises(InputError, match=f"take.csv: .*{message}"):
        reader(table(text))


def test_our_notes_read_back(tmp_path):
    notes = Notes(*map(np.array, ([0.07, 1], [1, 2.5], [60.7, 62.125], [60, 62], [0.25, 1])))
    for written in (notes, Notes.empty()):
        write_notes(tmp_path / "a.csv", written)
        assert (tmp_path / "a.csv").read_text().startswith("onset,offset,pitch,midi,confidence\n")
        np.testing.assert_equal(vars(read_notes(tmp_path / "a.csv")), vars(written))


def test_columns_are_read_by_name(table):
    path = table("pitch,score_pitch,onset_ms\n60.5,60,500\n62,,1000\n")
    columns = read_columns(path, ["onset", "pitch"], ["score_pitch", "offset"])
    expected = {"onset": [0.5, 1], "pitch": [60.5, 62], "score_pitch": [60, np.nan]}
    np.testing.assert_equal(columns, expected)
    with pytest.raises(InputError, match="line 3: 'score_pitch' is missing"):
        read_columns(path, ["score_pitch"])


def test_singers(tmp_path):
    assert read_singers(tmp_path) == {}
    text = 'id,singer\n1011,"Smith, Ann"\n007,José\xa0N\nb,\n'
    (tmp_path / "singers.csv").write_text(text, encoding="utf-8")
    assert read_singers(tmp_path) == {"1011": "Smith, Ann", "007": "José N"}


@pytest.mark.parametrize(
    "text",
    [
        "start,end\n0.5,90\n120,300\n",
        "Start (ms);End (ms)\n120000;300000\n500;60000\n30000;90000\n",
        "start,duration\n0.5,89.5\n120,80\n200,100\n",
        "0.5\t90\tverse\n120\t300\tchorus\n",
    ],
)
def test_checked_passages_come_in_order_and_apart(table, text):
    assert read_checked(table(text)).tolist() == [[0.5, 90], [120, 300]]


@pytest.mark.parametrize("passages", [np.zeros((0, 2)), np.array([[0, 1.25], [30, 600]])])
def test_checked_passages_are_read_as_written(tmp_path, passages):
    write_checked(tmp_path / "a.checked.csv", passages)
    assert np.array_equal(read_checked(tmp_path / "a.checked.csv"), passages)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end\n1,2\n5,4\n", "line 3: the passage does not end"),
        ("start\n1\n", "needs a start and an end"),
        ("start,end\n500,60000\n", "--time-unit ms"),
    ],
)
def test_unclear_checked_passages_are_refused(table, text, message):
    with pytest.raises(InputError, match=message):
        read_checked(table(text))
