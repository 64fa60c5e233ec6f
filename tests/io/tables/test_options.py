"""Doubts and the options that settle them; Praat's files; tables of parts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbs_torch._values import InputError, midi_to_hz
from sbs_torch.io.scores.reading import read_score
from sbs_torch.io.tables.kinds import (
    read_beats,
    read_columns,
    read_notes,
    read_parts,
    read_pitch_track,
    read_singers,
)
from sbs_torch.io.tables.options import table_options


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "take.csv"

    def save(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return save


def sung(path):
    columns = read_columns(path, ("onset", "pitch"), ("offset",))
    return np.c_[columns["onset"], columns["offset"], columns["pitch"]]


def notes(path):
    read = read_notes(path)
    return np.c_[read.onset, read.offset, read.pitch]


@pytest.mark.parametrize("reader", [notes, sung])
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("onset,offset,pitch\n1000,1500,43\n2000,2500,45\n", {"time_unit": "ms"}),
        ("onset,duration,pitch\n1000,500,43\n2000,500,45\n", {"time_unit": "ms"}),
        ("1000,1500,43\n2000,2500,45\n", {"time_unit": "ms"}),
        ("onset,offset,pitch\n1,1.5,97.999\n2,2.5,110\n", {"pitch_unit": "hz"}),
        ("1,97.999,0.5\n2,110,0.5\n", {"pitch_unit": "hz"}),
        ("onset,offset,pitch\n1,0.5,43\n2,0.5,45\n", {"note_end": "duration"}),
        ("1,0.5,43\n2,0.5,45\n", {"note_end": "duration"}),
        ("43,9,1,1.5\n45,9,2,2.5\n", {"columns": "pitch,-,onset,offset"}),
        ("Anfang;Ende;Ton\n1;1,5;G2\n2;2,5;A2\n", {"columns": "onset,offset,pitch"}),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(table, reader, text, options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        reader(table(text))
    with table_options(**options):
        np.testing.assert_allclose(reader(table(text)), [[1, 1.5, 43], [2, 2.5, 45]], atol=1e-3)


def test_options_leave_clear_tables_alone(table):
    with table_options(time_unit="ms", pitch_unit="hz", note_end="duration", columns="time,hz"):
        ours = "onset,offset,pitch,midi,confidence\n1,1.5,60.2,60,1\n2,2.5,61.9,62,1\n"
        assert notes(table(ours)).tolist() == [[1, 1.5, 60.2], [2, 2.5, 61.9]]
        assert read_beats(table("0.5,3\n1.0,1\n")).beat.tolist() == [3, 1]
        assert read_score(table("pitch\n60\n62\n")).pitch.tolist() == [60, 62]
        with pytest.raises(InputError, match="differ in unit"):
            read_notes(table("onset,duration,pitch\n1,500,60\n2,500,62\n"))
    with pytest.raises(InputError, match="time_unit must be"), table_options(time_unit="min"):
        pass


@given(st.lists(st.floats(60, 900), min_size=2, max_size=20), st.integers(0, 2), st.data())
def test_a_pitch_tier_is_read_in_each_form_unless_cut(table, frequency, form, data):
    long = 'File type = "ooTextFile"\nObject class = "PitchTier"\n\n'
    head, point = [
        ('"ooTextFile"\n"PitchTier"\n0 9.5 {}\n', "{1}\t{2}\n"),
        (long + "0\n9.5\n{}\n", "{1}\n{2}\n"),
        (
            long + "xmin = 0 \nxmax = 9.5 \npoints: size = {} \n",
            "points [{0}]:\n    number = {1} \n    value = {2} \n",
        ),
    ][form]
    head = head.format(len(frequency))
    points = [point.format(i + 1, i / 100, hz) for i, hz in enumerate(frequency)]
    np.testing.assert_allclose(read_pitch_track(table(head + "".join(points))).frequency, frequency)
    with pytest.raises(InputError, match="truncated"):
        read_pitch_track(
            table(head + "".join(points[: data.draw(st.integers(0, len(points) - 1))]))
        )


@given(st.lists(st.tuples(st.integers(60, 80), st.integers(36, 46)), min_size=2), st.booleans())
def test_parts_in_hertz_or_midi(table, chords, as_midi):
    hertz = midi_to_hz(np.array(chords, float))
    rows = [f"{a};{i * 10};la;{b}\n" for i, (a, b) in enumerate(chords if as_midi else hertz)]
    path = table("Soprano;Time (ms);Words;Bass\n" + "".join(rows))
    if as_midi:
        with pytest.raises(InputError, match="--pitch-unit"):
            read_parts(path)
    with table_options(pitch_unit="midi"):
        time, parts = read_parts(path)
    np.testing.assert_allclose(time, np.arange(len(chords)) / 100)
    assert list(parts) == ["soprano", "bass"]
    np.testing.assert_allclose(np.c_[parts["soprano"], parts["bass"]], hertz)


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (read_notes, "onset,offset,pitch\n0,1,C4\n1,2,rest\n", "line 3: .*not a note name"),
        (read_parts, "time,alto,alto\n0,220,330\n", "two columns"),
        (read_parts, "time,alto\n0,220\n10,220\n", "--time-unit"),
        (read_pitch_track, "TIME,VALUE,DURATION\n0,220,0.1\n0.1,220,0.1\n", "lists notes"),
        (read_score, "pitch,part\n60,Бас\n", "line 2: .*UTF-8"),
    ],
)
def test_refusals_blame_the_right_thing(table, reader, text, message):
    with pytest.raises(InputError, match=message):
        reader(table(text, "cp1251"))


def test_an_alignment_gives_the_notes_that_were_sung(table):
    path = table(
        "onset,offset,score_pitch,pitch,skipped\n0,1,60,60.2,0\n1,1,62,nan,1\n1,2,64,63.9,0\n"
    )
    assert notes(path).tolist() == sung(path).tolist() == [[0, 1, 60.2], [1, 2, 63.9]]
    assert read_score(path).pitch.tolist() == [60, 64]
    assert len(read_columns(path, ["onset"])["onset"]) == 3
    path = table("time,pitch,step,transition,residual\n0,nan,nan,nan,nan\n0.01,69,69,0,0\n")
    np.testing.assert_allclose(read_pitch_track(path).frequency, [0, 440])


def test_one_name_in_two_spellings_is_one_singer(tmp_path):
    (tmp_path / "singers.CSV").write_text("id,singer\na,Zoë\nb,zoe\u0308\n", "utf-8")
    assert read_singers(tmp_path) == {"a": "Zoë", "b": "Zoë"}
