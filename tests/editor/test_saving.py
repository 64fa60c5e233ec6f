"""No edit is lost: to a crash, a second editor, a full disk, or a later transcription."""

import errno
import json
import shutil
from pathlib import Path

import mido
import numpy as np
import pytest

from sbs_torch import InputError
from sbs_torch.editor.take import Stale
from sbs_torch.io.output_folder import is_own_output
from sbs_torch.io.tables.kinds import read_checked, read_notes

SAMPLES = Path(__file__).parents[1] / "samples" / "edits-v1"


def do(take, kind, index=0, **fields):
    draft, state = take.current()
    span = list(draft.notes[index].span)
    return take.edit({"kind": kind, "span": span, "revision": state["revision"], **fields})


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.glob("[!.]*")}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_each_edit_is_in_the_tables_and_in_the_next_server(workspace, out):
    take = workspace().take(0)
    take.current()
    assert is_own_output(out / "take.notes.csv")
    assert not (out / "take.checked.csv").exists()
    do(take, "transpose", 1, semitones=-1)
    do(take, "delete", 5)
    assert not len(read_checked(out / "take.checked.csv"))
    do(take, "accept")
    notes = read_notes(out / "take.notes.csv")
    assert notes.midi.tolist() == [60, 61, 64, 65, 67]
    assert (notes.confidence == 1).tolist() == [True, True, False, False, False]
    assert read_checked(out / "take.checked.csv").tolist() == [[notes.onset[0], notes.offset[0]]]
    assert workspace().take(0).current()[0] == take.current()[0]
    take.flush()
    played = [x.note for x in mido.MidiFile(out / "take.mid") if x.type == "note_on"]
    assert played == [60, 61, 64, 65, 67]


@pytest.mark.parametrize("renames", range(5))
def test_a_crash_at_any_step_leaves_the_edit_whole_or_unmade(workspace, out, monkeypatch, renames):
    take = workspace().take(0)
    do(take, "accept")
    take.flush()
    before, rename, left = take.current()[0], Path.replace, iter(range(renames))

    def failing(source, target):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        return rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", failing)
        with pytest.raises(OSError, match="No space"):
            do(take, "put", notes=[[0.4, 0.9, 59.5, 59]])
    draft = workspace().take(0).current()[0]
    committed = renames > 2  # the two tables are first written under other names
    assert draft.notes[0][:4] == ((0.4, 0.9, 59.5, 59) if committed else before.notes[0][:4])
    assert read_notes(out / "take.notes.csv").onset[0] == draft.notes[0].onset
    assert read_checked(out / "take.checked.csv")[0, 0] == draft.notes[0].onset
    assert not list(out.glob("*.orig*"))


def test_an_edit_of_notes_that_have_changed_is_refused(workspace, out):
    first, second = workspace().take(0), workspace().take(0)
    stale = {"kind": "delete", "span": [0, 9], "revision": second.current()[1]["revision"]}
    do(first, "delete")
    for take in (first, second):
        with pytest.raises(Stale):
            take.edit(stale)
    assert len(second.current()[0].notes) == len(read_notes(out / "take.notes.csv")) == 5


@pytest.mark.parametrize("kind", ["accept", "delete"])
def test_no_transcription_replaces_corrected_work(workspace, sbs, out, kind):
    take = workspace().take(0)
    do(take, kind)
    take.flush()
    for gone in ("", "take.notes.csv"):
        if gone:
            (out / gone).unlink()
        before = contents(out)
        run = sbs("transcribe", "takes", "-o", out, "--format", "textgrid", "--pitch-bends")
        assert run.status == 1
        assert "corrected or checked; move it with take.edits.json" in run.err
        assert contents(out) == before
    assert workspace().take(0).current()[0] == take.current()[0]
    assert (out / "take.notes.csv").exists()


def test_undoing_everything_leaves_a_plain_result(workspace, out):
    take = workspace().take(0)
    take.current()
    take.flush()
    before = contents(out)
    do(take, "join")
    do(take, "put", notes=[[0.4, 1.4, 60, 60]])
    joined = do(take, "put", notes=[[0.3, 1.4, 60, 60]], continues=True)["notes"]
    do(take, "undo")
    assert do(take, "undo")["undo"] == 0
    take.flush()
    assert contents(out) == before
    assert is_own_output(out / "take.notes.csv")
    do(take, "redo")
    assert do(take, "redo")["notes"] == joined


def test_a_table_from_elsewhere_counts_as_corrections_and_is_kept(workspace, out, opened):
    rows = [f"{n.onset};{n.offset};{n.pitch};la" for n in opened.corrector.fresh.notes]
    text = "\n".join(["start;end;pitch;word", rows[0], "1.0;1.6;63;la", *rows[3:]])
    take = workspace().take(0)
    (out / "take.notes.csv").write_text(text)
    draft = take.current()[0]
    assert [note.corrected for note in draft.notes] == [False, True, False, False, False]
    assert draft.rests == ((1.6, opened.corrector.fresh.notes[2].offset),)
    assert not take.hear_again()
    assert (out / "take.notes.csv").read_text() == text
    do(take, "accept")
    do(take, "accept", 1)
    assert [file.read_text() for file in out.glob("*.orig*")] == [text]


def test_passages_from_elsewhere_take_whole_notes(workspace, out):
    take = workspace().take(0)
    notes = take.current()[0].notes
    (out / "take.checked.csv").write_text("start,end\n0.6,1.6\n")
    assert take.current()[0].checked == ((notes[0].onset, notes[2].onset),)


def test_a_named_profile_redoes_only_what_is_untouched(workspace, out, monkeypatch):
    first = workspace("a", "b")
    do(first.take(0), "delete")
    first.take(1).files.start(first.take(0).current()[0])
    assert len(workspace("a", "b").take(1).current()[0].notes) == 5
    monkeypatch.setattr("sbs_torch.editor.workspace.Transcriber", lambda *_: None)
    takes = workspace("a", "b", singer=Path("ana.json")).takes
    assert [len(take.current()[0].notes) for take in takes] == [5, 6]


def test_version_1_opens(workspace, out):
    shutil.copytree(SAMPLES, out)
    take = workspace().take(0)
    draft, table = take.current()[0], read_notes(SAMPLES / "take.notes.csv")
    assert np.array_equal(draft.as_notes().pitch, table.pitch)
    assert [note.midi for note in draft.notes] == [60, 62, 63, 65, 67]
    assert [note.corrected for note in draft.notes] == [False, False, True, False, False]
    assert draft.checked == ((0, 1.45),)
    assert len(draft.rests) == 1
    assert all(contents(out)[name] == data for name, data in contents(SAMPLES).items())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "from a newer release"),
        ({"format": "other"}, "damaged"),
        ({"notes": [[2, 1, 60, 60, 1, True]]}, "notes are not in order"),
        ({"checked": [[0]]}, "damaged"),
    ],
)
def test_edits_that_cannot_be_read_are_left_alone(workspace, out, change, message):
    shutil.copytree(SAMPLES, out)
    file = out / "take.edits.json"
    file.write_text(json.dumps({**json.loads(file.read_text()), **change}))
    before = contents(out)
    with pytest.raises(InputError, match=rf"take\.edits\.json: .*{message}"):
        workspace().take(0).current()
    assert contents(out) == before


def test_corrections_of_another_recording_are_pointed_out(workspace):
    do(workspace().take(0), "accept")
    take = workspace().take(0)
    take.recording.path.write_bytes(b"another")
    take.current()
    assert "another take.wav" in take.files.warning
