from pathlib import Path

import pytest

from sbs_torch._values import InputError
from sbs_torch.io.files import (
    AUDIO_SUFFIXES,
    atomic_path,
    companion,
    find_inputs,
    recording_name,
    table_suffixes,
)

KINDS = AUDIO_SUFFIXES, table_suffixes("f0")


def make(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("x")
    return [folder / name for name in names]


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("a.wav", "a"),
        ("a.F0.CSV", "a"),
        ("take 1.2.flac", "take 1.2"),
        ("歌.v2.notes.csv", "歌.v2"),
    ],
)
def test_recording_name(file, name):
    assert recording_name(Path(file)) == name


def test_a_folder_gives_audio_before_f0_and_nothing_else(tmp_path):
    make(tmp_path, "a.WAV", "a.f0.csv", "b.F0.csv", "b.notes.csv", "._c.wav", "sub/d.wav")
    found = find_inputs([tmp_path, tmp_path / "a.WAV"], *KINDS)
    assert [(path.name, name) for path, name in found] == [("a.WAV", "a"), ("b.F0.csv", "b")]


def test_a_shell_glob_does_not_make_inputs_of_companions(tmp_path):
    files = make(tmp_path, "a.wav", "a.beats.csv", "a.mid", "other.csv")
    assert [name for _, name in find_inputs(files, *KINDS)] == ["a", "other"]


def test_namesakes_get_distinct_names(tmp_path):
    files = make(tmp_path, "x/a.wav", "y/A.wav", "b.wav", "b.mp3", "x_a.wav")
    names = [name for _, name in find_inputs(files, *KINDS)]
    assert names == ["x_a_2", "y_A", "b_wav", "b_mp3", "x_a"]


def test_an_empty_folder_is_an_error(tmp_path):
    with pytest.raises(InputError, match="holds no input"):
        find_inputs([tmp_path], *KINDS)


def test_companion_takes_the_first_suffix_in_any_case(tmp_path):
    source, beats, *_ = make(tmp_path, "a[1].f0.csv", "a[1].Beats.CSV", "a[1].mid", "a[1]b.x.csv")
    assert companion(source, ".x.csv", ".beats.csv", ".mid") == beats
    assert companion(source, ".x.csv") is None


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    (target,) = make(tmp_path, "a.csv")
    with pytest.raises(KeyboardInterrupt), atomic_path(target) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "x"
