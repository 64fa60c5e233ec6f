"""An output folder that release 0.1.0 wrote is still known as ours.

In it, ``solo`` was transcribed, aligned and followed, ``duet`` was taken for a choir, and
``kept.mid`` was read as a score.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from samples import SAMPLES


def files():
    return {path.name: path.read_bytes() for path in Path("out").glob("[!.]*")}


@pytest.fixture
def earlier(sbs):
    """The folder's files. The inputs now hold another tune, so that a replaced file differs."""
    shutil.copytree(SAMPLES / "release-0.1.0" / "out", "out")
    phase = 2 * np.pi * np.repeat([294, 370, 440], 6400).cumsum() / 16000
    for name in ("solo", "duet", "kept"):
        soundfile.write(f"{name}.wav", sum(np.sin(k * phase) / k for k in range(1, 6)) / 5, 16000)
    for name in ("solo.score.csv", "solo.sung.csv"):
        Path(name).write_text("onset,pitch\n0,62\n0.4,66\n0.8,69\n")
    return files()


@pytest.mark.parametrize(
    ("command", "written"),
    [
        ("transcribe solo.wav", "solo.notes.csv solo.mid"),
        ("intended solo.sung.csv", "solo.intended.csv"),
        ("align solo.wav", "solo.aligned.csv solo.components.csv"),
        ("follow solo.wav", "solo.follow.csv"),
        ("choir duet.wav", "duet.parts.csv duet.mid"),
        ("choir solo.wav", "solo.parts.csv solo.choir.mid"),
        ("transcribe duet.wav", "duet.notes.csv duet.transcribe.mid"),
    ],
)
def test_each_job_replaces_its_own_files_and_no_others(sbs, earlier, command, written):
    run = sbs(*command.split(), "-o", "out")
    assert run.status == 0, run.err
    assert {name for name, _ in files().items() - earlier.items()} == set(written.split())


def test_what_was_a_score_or_has_been_edited_is_kept(sbs, earlier):
    assert "used as a score" in sbs("transcribe", "kept.wav", "-o", "out").err
    assert files() == earlier
    Path("out/solo.notes.csv").write_text("corrected")
    assert "has been edited" in sbs("transcribe", "solo.wav", "-o", "out").err
    assert files() == {**earlier, "solo.notes.csv": b"corrected"}
