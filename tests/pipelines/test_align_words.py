"""Verses, singing beyond the score, and the words in every export."""

import csv
import re
from pathlib import Path

import numpy as np
import parselmouth
import pretty_midi
import pytest
from melodies import sung_track, written
from parselmouth.praat import call

import sbs_torch
from sbs_torch.io.scores.reading import read_melody
from sbs_torch.io.tables.kinds import read_notes, write_table

TUNE = [60, 62, 64, 60, 67, 65, 64, 69, 67, 62]
ENDING = [72, 71, 67, 64, 65, 60]
OTHER = [58, 66, 59, 70, 61, 56, 68, 57, 63, 71]
WORDS = [
    'Sing, "lit- tle _ bird of the mor- ning sky',
    "Schlaf ein mein klei- ner Vo- gel _ im Baum",
]
PAUSE = [None] * 3


def write_score(path, tune, verses):
    def note(index, key):
        xml = f"<step>C</step><alter>{key % 12}</alter><octave>{key // 12 - 1}</octave>"
        xml = f"<pitch>{xml}</pitch><duration>1</duration>"
        for line, verse in enumerate(verses, 1):
            if (text := [*verse.split(), *"_" * len(tune)][index]) != "_":
                kind = "begin" if text.endswith("-") else "end"
                xml += f'<lyric number="{line}"><syllabic>{kind}</syllabic>'
                xml += f"<text>{text.rstrip('-')}</text></lyric>"
        opening = "<attributes><divisions>1</divisions></attributes>"
        return f"<measure>{opening}<note>{xml}</note></measure>"

    bars = "".join(note(*pair) for pair in enumerate(tune))
    Path(path).write_text(f'<score-partwise><part id="P">{bars}</part></score-partwise>', "utf-8")
    return path


def write_take(tune, cents=0):
    track = sung_track(notes := written(tune), cents)
    write_table(Path("take.f0.csv"), {"time": track.time, "frequency": track.frequency})
    return notes


def aligned(tune, score, **options):
    return sbs_torch.align(sung_track(written(tune)), score, **options)


@pytest.mark.parametrize("verses", [1, 2, 4])
def test_the_verses_are_counted_by_ear(verses):
    sung = (TUNE + PAUSE) * verses
    result = aligned(sung, TUNE)
    assert result.notes["verse"].tolist() == np.repeat(range(1, verses + 1), 10).tolist()
    np.testing.assert_allclose(result.notes["onset"], written(sung).onset, atol=0.06)
    assert result.matches and not len(result.unmatched) and result.syllables is None


@pytest.mark.parametrize(("spare", "first"), [(OTHER, False), (TUNE[:4], True)])
def test_another_tune_or_a_false_start_is_reported_and_is_no_verse(spare, first):
    result = aligned(spare + PAUSE + TUNE if first else TUNE + PAUSE + spare, TUNE)
    start = 0.5 if first else 7.0
    assert len(result.notes["onset"]) == 10
    np.testing.assert_allclose(result.unmatched, [[start, start + len(spare) / 2]], atol=0.1)


def test_the_verses_may_be_given():
    twice = TUNE + PAUSE + TUNE
    once = aligned(twice, TUNE, verses=1)
    assert (len(once.notes["onset"]), len(once.unmatched)) == (10, 1)
    assert aligned(twice, TUNE, verses=2, model="paper").notes["verse"].sum() == 30
    with pytest.raises(sbs_torch.InputError, match="verses must be"):
        aligned(twice, TUNE, verses=0)


@pytest.mark.parametrize("refrain", [False, True])
def test_one_line_after_the_verses_is_a_refrain_or_a_coda(tmp_path, refrain):
    score = write_score(tmp_path / "a.xml", TUNE + ENDING, [WORDS[0] + " la" * 6, WORDS[1]])
    result = aligned(TUNE + ENDING * refrain + PAUSE + TUNE + ENDING, score)
    expected = WORDS[0] + " la" * 6 * refrain + " " + WORDS[1] + " la" * 6
    assert " ".join(text or "_" for text in result.syllables) == expected
    assert not result.notes["skipped"].any()


def test_the_command_reports_what_the_score_lacks(sbs):
    write_take(TUNE + PAUSE + OTHER[:4])
    run = sbs("align", "take.f0.csv", write_score("a.musicxml", TUNE, []), "-o", "out")
    assert re.search(
        r"matches nothing in the score, at 7\.0 to [89]\.\d s", " ".join(run.err.split())
    )
    assert "syllable" not in Path("out/take.aligned.csv").read_text()
    assert "'jams' is not one of" in sbs("align", "take.f0.csv", "-o", "x", "--format", "jams").err


def test_every_export_has_the_notes_and_their_words(sbs):
    truth = write_take(TUNE + PAUSE + TUNE, cents=-200)
    formats = "textgrid,midi,ultrastar,diffsinger"
    score = write_score("a.musicxml", TUNE, WORDS)
    run = sbs("align", "take.f0.csv", score, "-o", "out", "--format", formats, "--plot")
    assert "in 2 verses" in run.out, run.err
    syllables = [text.replace("_", "") for text in " ".join(WORDS).split()]
    words, keys = re.sub("- | _", "", " ".join(WORDS)).split(), (truth.midi - 2).tolist()
    with open("out/take.aligned.csv", encoding="utf-8") as file:
        assert [row["syllable"] for row in csv.DictReader(file)] == syllables
    onset = read_notes(Path("out/take.aligned.csv")).onset
    np.testing.assert_allclose(onset, truth.onset, atol=0.06)

    grid = parselmouth.read("out/take.aligned.TextGrid")
    tiers = {}
    for tier in range(1, call(grid, "Get number of tiers") + 1):
        numbers = range(1, call(grid, "Get number of intervals", tier) + 1)
        labels = [(call(grid, "Get label of interval", tier, n), n) for n in numbers]
        tiers[call(grid, "Get tier name", tier)] = [
            (text, call(grid, "Get start time of interval", tier, n)) for text, n in labels if text
        ]
    assert [text for text, _ in tiers["words"]] == words
    assert tiers["syllables"] == [pair for pair in zip(syllables, onset, strict=True) if pair[0]]
    assert [pretty_midi.note_name_to_number(text) for text, _ in tiers["notes"]] == keys

    midi = pretty_midi.PrettyMIDI("out/take.aligned.mid")
    assert [note.pitch for note in midi.instruments[0].notes] == keys
    assert "".join(lyric.text for lyric in midi.lyrics).split() == words
    worded = onset[[bool(text) for text in syllables]]
    np.testing.assert_allclose([lyric.time for lyric in midi.lyrics], worded, atol=0.002)
    assert read_melody(Path("out/take.aligned.mid")).syllables[:, 0].tolist() == syllables

    # By the grammar of UltraStar's specification, version 1.
    *lines, end, nothing = Path("out/take.ultrastar.txt").read_bytes().decode().split("\n")
    header = dict(line[1:].split(":", 1) for line in lines if line[0] == "#")
    assert (end, nothing, lines[0]) == ("E", "", "#VERSION:1.1.0")
    assert header["TITLE"] and header["ARTIST"] and (Path("out") / header["MP3"]).is_file()
    beat, text, free, found = 15 / float(header["BPM"]), "", 0, []
    for line in lines[len(header) :]:
        if note := re.fullmatch(r": (\d+) ([1-9]\d*) (-?\d+) (.+)", line):
            assert int(note[1]) >= free
            free, text = int(note[1]) + int(note[2]), text + note[4]
            found.append((float(header["GAP"]) / 1000 + beat * int(note[1]), 60 + int(note[3])))
        else:
            assert int(re.fullmatch(r"- (\d+)", line)[1]) == free and text[-1] != "\n"
            text += "\n"
    np.testing.assert_allclose(found, np.c_[onset, keys], atol=0.006)
    assert text.replace("~", "").split() == words and "sky\nSchlaf" in text

    # What DiffSinger's tools require of a row.
    with open("out/take.diffsinger.csv", encoding="utf-8") as file:
        (row,) = [{key: cell.split() for key, cell in x.items()} for x in csv.DictReader(file)]
    lengths, spoken = (np.array(row[key], float) for key in ("note_dur", "ph_dur"))
    assert len(spoken) == len(row["ph_seq"]) == sum(map(int, row["ph_num"]))
    assert lengths.min() > 0 and lengths.sum() == pytest.approx(truth.offset[-1] + 0.3, abs=0.011)
    starts, sung = lengths.cumsum() - lengths, np.array(row["note_seq"]) != "rest"
    np.testing.assert_allclose(starts[sung], onset, atol=0.001)
    unslurred = starts[np.array(row["note_slur"]) == "0"]
    np.testing.assert_allclose(np.append(unslurred, lengths.sum()), np.append(0, spoken.cumsum()))
    assert [pretty_midi.note_name_to_number(x) for x in row["note_seq"] if x != "rest"] == keys
    assert " ".join(row["ph_seq"]).startswith("SP Sing lit tle bird of the mor ning sky SP Schlaf")


def test_a_skipped_notes_syllable_is_not_lost(sbs):
    write_take(TUNE[:4] + TUNE[5:])
    score = write_score("a.musicxml", TUNE, WORDS[:1])
    assert "1 skipped" in sbs("align", "take.f0.csv", score, "-o", "out", "--format", "midi").out
    assert "bird‿of" in read_melody(Path("out/take.aligned.mid")).syllables
