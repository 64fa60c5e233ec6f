import json
from pathlib import Path

import numpy as np
import pytest

from sbs_torch._values import Notes
from sbs_torch.io.exports.musicxml import write_musicxml

RIGHT = "onset,offset,pitch\n0,1,60\n1,2,62\n"
HALF = "onset,offset,pitch\n0,1,60\n1,2,65\n"


@pytest.fixture(autouse=True)
def folders(tmp_path):
    f0 = "time,frequency\n" + "".join(f"{i / 100},262\n" for i in range(200))
    for folder, files in {
        "out": {"[red]a.notes.csv": RIGHT, "b.notes.csv": HALF},
        "labels": {"[red]a.notes.csv": RIGHT, "b.notes.csv": RIGHT, "b.f0.csv": f0},
    }.items():
        (tmp_path / folder).mkdir()
        for name, text in files.items():
            (tmp_path / folder / name).write_text(text)


def test_the_table_has_each_recording_and_the_mean(sbs):
    run = sbs("evaluate", "out", "labels")
    rows = [" ".join(line.split()) for line in run.out.splitlines()]
    assert run.status == 0
    assert "[red]a 1.000 1.000 1.000 -" in rows
    assert "mean of 2 1.000 0.750 0.750 0.500" in rows


def test_missing_unmatched_and_unreadable_files_are_reported(sbs):
    for name in ("labels/missing", "labels/broken", "out/extra"):
        Path(f"{name}.notes.csv").write_text(RIGHT)
    Path("out/broken.notes.csv").write_text("onset,pitch\n0,60\n")
    run = sbs("evaluate", "out", "labels", "--json")
    report = json.loads(run.out)
    assert run.status == 1
    assert report["mean"] == {"COn": 1, "COnP": 0.75, "COnPOff": 0.75, "concordance": 0.5}
    assert (report["missing"], report["unmatched"]) == (["missing"], ["extra"])
    assert "no 'offset' or 'duration' column" in report["failed"]["broken"]
    assert len(run.err.splitlines()) == 3


@pytest.mark.parametrize("reference", ["labels", "labels/[red]a.notes.csv"])
def test_one_estimate_is_scored_alone(sbs, reference):
    run = sbs("evaluate", "out/b.notes.csv", reference, "--json")
    assert (run.status, json.loads(run.out)["mean"]["COnP"]) == (0, 0.5)


def test_nothing_to_compare_is_an_error(sbs):
    run = sbs("evaluate", "out", ".")
    assert (run.status, run.out) == (1, "")
    assert "has a reference" in run.err


def test_scores_are_compared_where_there_is_a_true_one(sbs):
    def score(path, midi):
        onset, midi = np.arange(5) / 2, np.array(midi)
        notes = Notes(onset, onset + 0.5, midi, midi, np.ones(5))
        write_musicxml(Path(path), {"Voice": notes}, None, "b")

    score("out/b.musicxml", [60, 62, 64, 66, 67])
    run = sbs("evaluate", "out", "labels", "--json")
    assert (run.status, run.err) == (0, "")
    assert "bars" not in json.loads(run.out)["mean"]
    score("labels/b.musicxml", [48, 50, 52, 53, 55])
    for pair in (("out", "labels"), ("out/b.musicxml", "labels/b.musicxml")):
        mean = json.loads(sbs("evaluate", *pair, "--json").out)["mean"]
        assert (mean["rhythm"], mean["bars"]) == (0.75, 0.8)
