"""What every command owes its user's files."""

import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from samples import SAMPLES

from sbs_torch.cli.console import COMPILING
from sbs_torch.io.tables.kinds import read_notes

PROFILE = SAMPLES / "profile-v1.json"
NAME = "=[red]$x^$ の"
COMMANDS = [
    ("transcribe", f"{NAME}.wav", "--plot", "-o", "."),
    ("intended", f"{NAME}.sung.csv", "--plot", "-o", "."),
    ("align", f"{NAME}.wav", "--plot", "-o", "."),
    ("choir", f"{NAME}.wav", "--plot", "-o", "."),
    ("follow", f"{NAME}.wav", "--plot", "-o", "."),
    ("listen", f"{NAME}.wav", "--no-json", "--plot", "-o", "."),
    ("render", "tune.score.csv", "--plot", "-o", "."),
    ("adapt", f"{NAME}.wav", "-o", f"{NAME}.json"),
    ("profile", PROFILE, "--plot", f"{NAME}.svg"),
]


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.fixture
def inputs(sbs):
    phase = 2 * np.pi * np.repeat([262, 330, 392, 349], 6400).cumsum() / 16000
    soundfile.write(f"{NAME}.wav", sum(np.sin(k * phase) / k for k in range(1, 6)) / 5, 16000)
    for name in (f"{NAME}.score.csv", f"{NAME}.sung.csv", "tune.score.csv"):
        Path(name).write_text("onset,pitch\n0,60\n0.4,64\n0.8,67\n1.2,65\n")
    return files()


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
def test_a_full_disk_and_the_input_folder_lose_nothing_and_runs_repeat(sbs, inputs, command):
    first = sbs(*command)
    assert first.status == 0
    assert NAME in first.out or command[0] == "render"
    whole = files()
    assert inputs.items() < whole.items()
    for name in whole.keys() - inputs.keys():
        os.remove(name)

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))
    try:
        full = sbs(*command)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert full.status == 1
    assert "File too large" in full.err
    assert ".sbs-" not in full.err
    assert {k: v for k, v in files().items() if k != ".sbs-outputs"}.items() < whole.items()

    assert sbs(*command).status == 0
    assert {**files(), ".sbs-outputs": b""} == {**whole, ".sbs-outputs": b""}


def test_ctrl_c_keeps_finished_results_and_nothing_else(sbs, inputs, monkeypatch):
    def interrupted(figure, path, **options):
        Path(path).write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", interrupted)
    run = sbs(*COMMANDS[0])
    assert (run.status, run.err.strip()) == (130, "")
    assert files().keys() - inputs.keys() == {".sbs-outputs", f"{NAME}.notes.csv", f"{NAME}.mid"}


def test_our_midi_is_kept_from_the_choir_and_once_it_is_a_score(sbs, inputs):
    shutil.copy(f"{NAME}.wav", "a.wav")
    assert sbs("transcribe", "a.wav", "-o", ".").status == 0
    midi = Path("a.mid").read_bytes()
    assert "a.parts.csv, a.choir.mid" in sbs("choir", "a.wav", "-o", ".").out
    assert sbs("render", "a.mid", "-o", "sung").status == 0
    assert "already done" in sbs("transcribe", "a.wav", "-o", ".").out
    assert "used as a score" in sbs("transcribe", "a.wav", "--bpm", 90, "-o", ".").err
    assert Path("a.mid").read_bytes() == midi


def test_a_closed_pipe_ends_quietly(inputs):
    read, write = os.pipe()
    os.close(read)
    command = [sys.executable, "-c", "from sbs_torch.cli import main; main()", "follow"]
    run = subprocess.run([*command, f"{NAME}.wav", "--json"], stdout=write, stderr=subprocess.PIPE)
    os.close(write)
    assert (run.returncode, run.stderr.decode().removeprefix(COMPILING + "\n")) == (1, "")


def test_table_flags_reach_the_workers_and_count_in_resuming(sbs):
    Path("a.f0.csv").write_text("".join(f"{10 * i},7,69.0\n" for i in range(60)))
    flags = "--columns", "time,-,pitch", "--time-unit", "ms", "--pitch-unit"
    for given in (0, 2, 4):
        assert flags[given] in sbs("transcribe", "a.f0.csv", "-o", ".", *flags[:given]).err
    for unit, midi in (("midi", 69), ("hz", 37)):
        assert sbs("transcribe", "a.f0.csv", "-o", ".", *flags, unit).status == 0
        assert read_notes(Path("a.notes.csv")).midi.tolist() == [midi]
    for command in ("choir", "follow"):
        assert "needs audio" in sbs(command, "a.f0.csv", "-o", "out").err


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["experiment=gird"], "there is no experiment 'gird'; choose from choir, "),
        (["experiment=grid", "data.rot=x"], "there is no setting 'data.rot'"),
        (["experiment"], "'experiment' is not of the form KEY=VALUE"),
    ],
)
def test_a_mistyped_training_command_gets_one_line(sbs, overrides, message):
    run = sbs("train", *overrides)
    assert run.status == 1
    assert run.err.startswith(f"error: {message}")
    assert run.err.count("\n") == 1
