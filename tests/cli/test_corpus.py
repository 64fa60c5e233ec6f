"""Transcribing many files: batches, resuming and sharding."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from melodies import TUNE, sung_track, written

from sbs_torch import InputError
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.io.tables.kinds import read_notes, write_table
from sbs_torch.models._voice import sing_notes
from sbs_torch.pipelines.transcribe.job import TranscribeJob
from sbs_torch.pipelines.transcribe.transcriber import Transcriber

GPU = torch.device("cuda", 0)
NAMES = ["take0", "take1", "take2", "take3", "table", "silence"]


@pytest.fixture(scope="module")
def takes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("takes")
    for seed, count in enumerate([3, 12, 5, 6]):
        tune = [None if midi is None else midi + 3 * seed - 9 for midi in TUNE[:count]]
        audio = sing_notes(written(tune), torch.Generator().manual_seed(seed))
        soundfile.write(folder / f"take{seed}.wav", audio.numpy(), 16000)
    track = sung_track(written())
    write_table(folder / "table.f0.csv", {"time": track.time, "frequency": track.frequency})
    soundfile.write(folder / "silence.wav", np.zeros(9000), 16000)
    return folder


def test_a_result_does_not_depend_on_its_batch(sbs, takes, monkeypatch):
    sizes, many = [], Transcriber.many
    monkeypatch.setattr(Transcriber, "many", lambda *a: sizes.append(len(a[1])) or many(*a))
    assert sbs("transcribe", takes, "-o", "alone").status == 0
    assert sbs("transcribe", takes, "-o", "together", "--batch-seconds", 60).status == 0
    assert sizes == [1] * 6 + [6]
    for name in NAMES:
        alone, together = (
            vars(read_notes(Path(x, f"{name}.notes.csv"))) for x in ("alone", "together")
        )
        for column in alone:
            np.testing.assert_allclose(together[column], alone[column], atol=2e-3)


def test_a_gpu_gets_batches_unasked_and_a_fault_in_one_costs_one_file(sbs, takes, monkeypatch):
    """The runner is told of a GPU, and the models stay on the CPU."""
    sizes = []

    def no_grids(transcriber, jobs, budget, many=Transcriber.many):
        sizes.append(len(jobs))
        if any(job.grid is not None for job in jobs):
            raise InputError("no grids")
        return many(transcriber, jobs, budget)

    monkeypatch.setattr(Transcriber, "many", no_grids)
    monkeypatch.setattr(TranscribeJob, "device", property(lambda _: GPU, lambda *_: None), False)
    for name in "abc":
        shutil.copy(takes / "table.f0.csv", f"{name}.f0.csv")
    write_table(Path("b.beats.csv"), {"time": np.arange(99) / 2, "beat": np.arange(99) % 4 + 1})
    run = sbs("transcribe", ".", "-o", "out")
    assert sizes == [3, 1, 1, 1]
    assert "2 of 3" in run.out and "b.f0.csv" in run.err


def test_a_batch_that_runs_out_of_memory_is_done_singly(sbs, takes, monkeypatch):
    def small(transcriber, jobs, budget, many=Transcriber.many):
        if len(jobs) > 1:
            raise torch.OutOfMemoryError
        return many(transcriber, jobs, budget)

    monkeypatch.setattr(Transcriber, "many", small)
    assert "6 of 6" in sbs("transcribe", takes, "-o", "out", "--batch-seconds", 60).out


def test_an_interrupted_run_resumes_and_a_changed_one_starts_over(sbs, takes, monkeypatch):
    def write(folder, name, *rest, write=OutputFolder.write):
        if name == "take1":
            raise KeyboardInterrupt
        return write(folder, name, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(OutputFolder, "write", write)
        assert sbs("transcribe", takes, "-o", "out").status == 130
    assert sbs("transcribe", takes, "-o", "out").out.count("already done") == 3
    Path("out/take2.mid").unlink()
    assert sbs("transcribe", takes, "-o", "out").out.count("already done") == 5
    assert "already done" not in sbs("transcribe", takes, "-o", "out", "--model", "bayes").out


def test_shards_take_every_file_exactly_once(sbs, takes):
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--standalone",
    ]
    command = [
        *launch,
        "--local-addr",
        "127.0.0.1",
        "-m",
        "sbs_torch",
        "transcribe",
        takes,
        "-o",
        "out",
    ]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("3 of 3 recordings done") == 2
    by_hand = "".join(
        sbs("transcribe", takes, "-o", "hand", "--shard", f"{k}/4").out for k in range(1, 5)
    )
    for printed in (run.stdout, by_hand):
        assert [printed.count(f"{name}.notes.csv") for name in NAMES] == [1] * 6
