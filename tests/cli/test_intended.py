import json
from pathlib import Path

import numpy as np
import pytest
from samples import SAMPLES

from sbs_torch import InputError, Notes
from sbs_torch.pipelines.intended.finder import intended

TUNE = [60, 62, 64, 65, 67, 69, 67, 65, 64, 62, 60, 72, 71, 69, 67, 64, 62, 60]
SUNG = np.array(TUNE) - np.linspace(0, 1.2, len(TUNE))


def write_sung(name, score=TUNE):
    rows = (f"{i / 2},{p:.3f},{s}\n" for i, (p, s) in enumerate(zip(SUNG, score, strict=True)))
    Path(name).write_text("onset,pitch,score_pitch\n" + "".join(rows))


def test_the_tune_is_written_plotted_and_scored(sbs):
    write_sung("a.sung.csv")
    assert sbs("intended", ".", "-o", "out", "--plot").status == 0
    table = np.genfromtxt("out/a.intended.csv", delimiter=",", names=True)
    assert table.dtype.names == ("onset", "pitch", "midi", "confidence")
    assert table["midi"].tolist() == TUNE
    assert Path("out/a.intended.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(sbs("evaluate", "out", ".", "--json").out)["mean"] == {"intervals": 1}


def test_the_paper_knows_no_octave(sbs):
    write_sung("a.sung.csv")
    assert sbs("intended", "a.sung.csv", "-o", "out", "--model", "paper").status == 0
    report = json.loads(sbs("evaluate", "out", ".", "--json").out)
    assert report["mean"]["intervals"] == pytest.approx(16 / 17)


def test_the_score_is_never_read(sbs):
    write_sung("a.sung.csv")
    write_sung("b.sung.csv", ["rubbish"] * len(TUNE))
    assert sbs("intended", ".", "-o", "out").status == 0
    assert Path("out/a.intended.csv").read_text() == Path("out/b.intended.csv").read_text()


@pytest.mark.parametrize("model", ["default", "paper"])
@pytest.mark.parametrize("rows", ["", "1,60.2\n"])
def test_no_note_or_one(sbs, model, rows):
    Path("a.notes.csv").write_text("onset,pitch\n" + rows)
    assert sbs("intended", ".", "-o", "out", "--model", model, "--plot").status == 0
    assert Path("out/a.intended.csv").read_text().split()[1:] == ["1.0,60.2,60,1.0"] * bool(rows)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("onset,score_pitch\n0,60\n", "no 'pitch' column"),
        ("onset,pitch\n0,60\n1,\n", "line 3"),
        ("onset,pitch\n-1,60\n", "an onset"),
        ("onset,offset,pitch\n2,1,60\n", "does not end"),
    ],
)
def test_a_bad_file_is_named_and_the_rest_are_done(sbs, text, cause):
    Path("bad.sung.csv").write_text(text)
    write_sung("good.sung.csv")
    run = sbs("intended", ".", "-o", "out")
    assert run.status == 1 and "bad.sung.csv" in run.err and cause in run.err
    assert [path.name for path in Path("out").glob("*.csv")] == ["good.intended.csv"]


@pytest.mark.parametrize("option", [("--model", "bayes"), ("--singer", "nobody.json")])
def test_a_bad_option_writes_nothing(sbs, option):
    write_sung("a.sung.csv")
    run = sbs("intended", ".", "-o", "out", *option)
    assert run.status == 1 and option[1] in run.err and not Path("out").exists()


@pytest.mark.parametrize(
    ("rows", "cause"), [("0,60\n", "has 1 notes"), ("7,60\n" * len(TUNE), "not in its place")]
)
def test_other_notes_are_not_scored(sbs, rows, cause):
    write_sung("a.sung.csv")
    Path("a.intended.csv").write_text("onset,midi\n" + rows)
    run = sbs("evaluate", "a.intended.csv", "a.sung.csv")
    assert run.status == 1 and cause in run.err


def test_notes_in_any_order_come_back_in_time_order():
    onset = np.arange(len(TUNE))[::-1] / 2
    notes = Notes(onset, onset + 0.4, SUNG[::-1].copy(), np.zeros(18, int), np.ones(18))
    assert intended(notes).midi.tolist() == TUNE
    notes.pitch[3] = np.nan
    with pytest.raises(InputError, match="pitch"):
        intended(notes)


def test_a_profile_changes_what_an_interval_means(sbs):
    profile = json.loads((SAMPLES / "profile-v1.json").read_text())
    profile["sections"]["sung_intervals"]["statistics"]["mean"] = [
        0.8 * step for step in range(-7, 8)
    ]
    Path("narrow.json").write_text(json.dumps(profile))
    Path("a.sung.csv").write_text("onset,pitch\n0,60\n1,64\n2,60\n")
    assert sbs("intended", ".", "-o", "o", "--model=paper", "--singer=narrow.json").status == 0
    midi = np.genfromtxt("o/a.intended.csv", delimiter=",", names=True)["midi"]
    assert np.diff(midi).tolist() == [5, -5]
