"""Only our own, unedited files are replaced, and only by the job that wrote them."""

import pytest

from sbs_torch import InputError
from sbs_torch.io.output_folder import OutputFolder, keep_as_score


def write(folder, job, name, text, endings=(".mid",)):
    writers = dict.fromkeys(endings, lambda text, path: path.write_text(text))
    return [file.name for file in OutputFolder(folder, job).write(name, text, writers)]


def contents(folder):
    return {file.name: file.read_text() for file in folder.glob("[!.]*")}


def test_only_our_own_unedited_output_is_replaced(tmp_path):
    (tmp_path / "reference.mid").write_text("reference")
    for text in ("first", "second"):
        write(tmp_path, "solo", "ours", text)
        assert contents(tmp_path)["ours.mid"] == text
    with pytest.raises(InputError, match="is an input"):
        OutputFolder(tmp_path, "solo", [tmp_path / "ours.mid"]).check("ours", [".mid"])
    (tmp_path / "ours.mid").write_text("corrected")
    for name in ("reference", "ours"):
        with pytest.raises(InputError, match="will not be overwritten"):
            write(tmp_path, "solo", name, "new", (".csv", ".mid"))
    assert contents(tmp_path) == {"reference.mid": "reference", "ours.mid": "corrected"}


def test_the_second_job_takes_a_name_of_its_own_and_keeps_it(tmp_path):
    write(tmp_path, "solo", "a", "1")
    assert write(tmp_path, "duet", "a", "2", (".csv", ".mid")) == ["a.csv", "a.duet.mid"]
    write(tmp_path, "solo", "a", "3")
    assert contents(tmp_path) == {"a.mid": "3", "a.csv": "2", "a.duet.mid": "2"}
    (tmp_path / "a.mid").unlink()
    assert write(tmp_path, "duet", "a", "4") == ["a.duet.mid"]


def test_a_second_name_is_not_taken_for_another_recordings_first(tmp_path):
    write(tmp_path, "solo", "a", "1")
    write(tmp_path, "duet", "a", "2")
    assert write(tmp_path, "duet", "a.duet", "3") == ["a.duet.duet.mid"]
    write(tmp_path, "duet", "b.duet", "4")
    write(tmp_path, "solo", "b", "5")
    with pytest.raises(InputError, match=r"b\.duet\.mid: .* it holds another result"):
        write(tmp_path, "duet", "b", "6")
    assert sorted(contents(tmp_path).values()) == list("12345")


def test_what_another_process_enters_is_seen_and_a_torn_line_spoils_nothing(tmp_path):
    opened_before = OutputFolder(tmp_path, "duet")
    assert opened_before.paths("a", [".mid"]) == [tmp_path / "a.mid"]
    (tmp_path / ".sbs-outputs").write_text("\nsolo:3f")
    write(tmp_path, "solo", "a", "1")
    assert opened_before.paths("a", [".mid"]) == [tmp_path / "a.duet.mid"]
    keep_as_score(tmp_path / "a.mid")
    with pytest.raises(InputError, match="used as a score"):
        write(tmp_path, "solo", "a", "2")
