"""Every job has the same workers, batches, resuming and shards, and they can share a folder."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from melodies import TUNE, written

from sbs_torch.cli.running import own_device
from sbs_torch.io.tables.kinds import write_notes
from sbs_torch.models._voice import sing_notes

TABLES = {
    "transcribe": "notes",
    "intended": "intended",
    "align": "aligned",
    "choir": "parts",
    "follow": "follow",
    "listen": "notes",
    "render": "f0",
}


@pytest.fixture(scope="module")
def takes(tmp_path_factory):
    """Three takes of different lengths, one at another rate, each with its score and notes."""
    folder = tmp_path_factory.mktemp("takes")
    for name, length, rate in [("a", 4, 16000), ("b", 6, 16000), ("c", 3, 8000)]:
        notes = written(TUNE[:length])
        audio = sing_notes(notes, torch.Generator().manual_seed(length))[:: 16000 // rate]
        soundfile.write(folder / f"{name}.wav", audio.numpy(), rate)
        for role in ("score", "sung"):
            write_notes(folder / f"{name}.{role}.csv", notes)
    return folder


def table(path):
    return np.genfromtxt(path, delimiter=",", skip_header=1)


@pytest.mark.parametrize("job", TABLES)
def test_shards_batches_and_workers_give_the_same_files_and_resume(sbs, takes, job):
    shards = [sbs(job, takes, "-o", "alone", "--shard", f"{k}/2", "--workers", 2) for k in (1, 2)]
    assert [run.out.count(f".{TABLES[job]}.csv") for run in shards] == [2, 1]
    assert sbs(job, takes, "-o", "together", "--batch-seconds", 60).status == 0
    for name in "abc":
        alone, together = (table(f"{x}/{name}.{TABLES[job]}.csv") for x in ("alone", "together"))
        np.testing.assert_allclose(together, alone, atol=0.11)
    Path(f"alone/b.{TABLES[job]}.csv").unlink()
    again = sbs(job, takes, "-o", "alone")
    assert (again.status, again.out.count("already done")) == (0, 2)


@pytest.mark.parametrize("job", ["align", "follow"])
def test_a_changed_score_is_done_again_and_a_bad_one_fails_alone(sbs, takes, job):
    shutil.copytree(takes, "in")
    assert sbs(job, "in", "-o", "out").status == 0
    write_notes(Path("in/a.score.csv"), written(TUNE[:5]))
    Path("in/b.score.csv").write_text("onset,offset,pitch\n")
    run = sbs(job, "in", "-o", "out", "--batch-seconds", 60)
    assert (run.status, run.out.count("already done")) == (1, 1)
    assert "2 of 3" in run.out
    assert "b.score.csv" in run.err


def test_json_reports_are_printed_even_if_the_file_is_done(sbs, takes):
    first, second = (sbs("follow", takes / "c.wav", "-o", "out", "--json").out for _ in range(2))
    assert first == second
    assert len(first.splitlines()) == len(table("out/c.follow.csv"))


@pytest.mark.parametrize("jobs", [("transcribe", "choir"), ("choir", "transcribe")])
def test_two_jobs_share_a_folder(sbs, takes, jobs):
    for job in jobs:
        for folder in ("shared", job):
            assert sbs(job, takes / "c.wav", "-o", folder).status == 0
    for job, name in zip(jobs, ("c.mid", f"c.{jobs[1]}.mid"), strict=True):
        assert Path("shared", name).read_bytes() == Path(job, "c.mid").read_bytes()
        assert "already done" in sbs(job, takes / "c.wav", "-o", "shared").out


@pytest.mark.parametrize(
    "flags", [("--shard", "3/2"), ("--workers", "0"), ("--batch-seconds", "nan")]
)
def test_a_wrong_flag_stops_before_any_work(sbs, takes, flags):
    run = sbs("choir", takes, "-o", "out", *flags)
    assert run.status == 2
    assert flags[0] in run.err
    assert not Path("out").exists()


def test_under_torchrun_each_process_takes_its_own_gpu(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "3")
    assert own_device("cuda") == "cuda"
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "run")
    assert [own_device(name) for name in ("cuda", "cuda:0", "cpu")] == ["cuda:3", "cuda:0", "cpu"]
