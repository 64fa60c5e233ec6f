"""Each export in the program that it is for."""

import json
import re

import jams
import music21
import numpy as np
import parselmouth
import pretty_midi
import pytest
import verovio
from parselmouth.praat import call

from sbs_torch._values import Beats, InputError, Notes, PitchTrack
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.io.tables.kinds import read_notes
from sbs_torch.pipelines.choir.job import choir_files
from sbs_torch.pipelines.choir.separator import ChoirParts
from sbs_torch.pipelines.hearing import Heard
from sbs_torch.pipelines.transcribe.job import transcription_files
from sbs_torch.pipelines.transcribe.transcriber import Transcription

pytestmark = pytest.mark.filterwarnings("ignore:Passing a schema:DeprecationWarning")

FORMATS = ("musicxml", "textgrid", "audacity", "jams")
ODD = '<b>"歌" & co'
MELODY = Notes(
    *np.array([[0.5, 1, 2.25], [1, 1.75, 3], [60.2, 65.9, 59]]),
    np.array([60, 66, 59]),
    np.array([1, 0.5, 0.25]),
)
HERTZ = np.r_[np.zeros(50), np.full(350, 261.5)]
BEATS = Beats(0.5 * np.arange(8), np.arange(8) % 4 + 1)


def solo(folder, notes=MELODY, hertz=HERTZ, beats=BEATS):
    result = Transcription(notes, beats, Heard(PitchTrack(hertz), None, None))
    return OutputFolder(folder, "transcribe").write("a", result, transcription_files("a", FORMATS))


def choir(folder, names):
    notes = dict.fromkeys(names, MELODY)
    result = ChoirParts(0.02 * np.arange(400), dict.fromkeys(names, HERTZ), notes, BEATS)
    return OutputFolder(folder, "choir").write("a", result, choir_files("a", names, FORMATS))


def tiers(path):
    grid = parselmouth.read(str(path))
    asked = ("Get start time of interval", "Get end time of interval", "Get label of interval")
    return {
        call(grid, "Get tier name", tier): [
            tuple(call(grid, question, tier, interval) for question in asked)
            for interval in range(1, call(grid, "Get number of intervals", tier) + 1)
        ]
        for tier in range(1, call(grid, "Get number of tiers") + 1)
    }


def engraved(path):
    toolkit = verovio.toolkit()
    assert toolkit.loadFile(str(path))
    return toolkit.renderToSVG(1)


def test_praat_reads_the_notes_and_the_gaps(tmp_path):
    solo(tmp_path)
    assert tiers(tmp_path / "a.TextGrid")["Voice"] == [
        *((0, 0.5, ""), (0.5, 1, "C4"), (1, 1.75, "F#4")),
        *((1.75, 2.25, ""), (2.25, 3, "B3"), (3, 4, "")),
    ]


@pytest.mark.parametrize("seed", range(3))
def test_a_tier_is_tiled_whatever_overlaps(tmp_path, seed):
    random = np.random.default_rng(seed)
    onset, midi = np.sort(random.integers(0, 50, 30)) / 10, random.integers(50, 70, 30)
    solo(tmp_path, Notes(onset, onset + random.uniform(0.01, 1, 30), midi, midi, np.ones(30)))
    start, end, text = zip(*tiers(tmp_path / "a.TextGrid")["Voice"], strict=True)
    assert start == (0, *end[:-1])
    assert [time for time, label in zip(start, text, strict=True) if label] == sorted(set(onset))


def test_audacity_labels_read_back(tmp_path):
    solo(tmp_path)
    assert (tmp_path / "a.labels.txt").read_text().startswith("0.500000\t1.000000\tC4\n")
    read = read_notes(tmp_path / "a.labels.txt")
    for field in ("onset", "offset", "midi"):
        np.testing.assert_array_equal(getattr(read, field), getattr(MELODY, field))


def test_jams_is_valid_and_holds_notes_contour_and_beats(tmp_path):
    solo(tmp_path)
    document = jams.load(str(tmp_path / "a.jams"), validate=True, strict=True)
    notes, contour, beats = document.annotations
    assert [a.namespace for a in document.annotations] == ["note_midi", "pitch_contour", "beat"]
    intervals, pitch = notes.to_interval_values()
    np.testing.assert_allclose(intervals, np.c_[MELODY.onset, MELODY.offset])
    assert (pitch, notes.sandbox.midi) == ([60.2, 65.9, 59], [60, 66, 59])
    assert [row.value["frequency"] for row in contour] == HERTZ.tolist()
    assert [(row.time, row.value) for row in beats][3:5] == [(1.5, 4), (2, 1)]
    assert jams.eval.melody(contour, contour)["Overall Accuracy"] == 1
    assert document.file_metadata.duration == 4


def test_names_stay_plain_text_in_every_reader(tmp_path):
    names = [ODD, "../bass"]
    files = choir(tmp_path, names)
    assert [file.name for file in files[-2:]] == ["a.part1.labels.txt", "a.part2.labels.txt"]
    assert {file.parent for file in files} == {tmp_path}
    assert list(tiers(tmp_path / "a.TextGrid")) == names
    notes = jams.load(str(tmp_path / "a.jams")).search(namespace="note_midi")
    assert [annotation.sandbox.part for annotation in notes] == names
    tracks = pretty_midi.PrettyMIDI(str(tmp_path / "a.mid")).instruments
    assert [track.name.encode("latin-1").decode() for track in tracks] == names
    score = music21.converter.parse(tmp_path / "a.musicxml", forceSource=True)
    assert [part.partName for part in score.parts] == names
    picture = engraved(tmp_path / "a.musicxml")
    assert "歌" in picture
    assert "<b>" not in picture
    assert picture.count('class="note"') == len(score[music21.note.Note]) >= 6


def test_a_choirs_files_are_the_same_each_time_and_keep_its_clock(tmp_path):
    first, second = (choir(tmp_path / name, ["soprano", "alto"]) for name in "xy")
    assert [file.read_bytes() for file in first] == [file.read_bytes() for file in second]
    assert not re.search(r"\d{4}-\d\d-\d\d", (tmp_path / "x/a.musicxml").read_text())
    assert json.loads((tmp_path / "x/a.jams").read_text())["file_metadata"]["duration"] == 8
    assert len(read_notes(tmp_path / "x/a.alto.labels.txt")) == 3


def test_silence_without_beats_still_gives_every_file(tmp_path):
    files = solo(tmp_path, Notes.empty(), np.zeros(0), None)
    assert [file.suffix for file in files] == [
        ".csv",
        ".mid",
        ".musicxml",
        ".TextGrid",
        ".jams",
        ".txt",
    ]
    assert tiers(tmp_path / "a.TextGrid") == {"Voice": [(0, 0.01, "")]}
    assert [len(a.data) for a in jams.load(str(tmp_path / "a.jams")).annotations] == [0]
    assert 'class="mRest"' in engraved(tmp_path / "a.musicxml")


def test_someone_elses_textgrid_stops_every_file(tmp_path):
    (tmp_path / "a.TextGrid").write_text("lyrics")
    with pytest.raises(InputError, match="will not be overwritten"):
        solo(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["a.TextGrid"]
