"""No model makes a tensor on the wrong device.

Fake CUDA tensors have no values, so they serve the paths that never ask for one. Whole pipelines
run under ``PretendCuda``, and under ``PretendMps``, which also refuses float64.
"""

import numpy as np
import pytest
import torch
from melodies import beats_for, sung_track, written
from pretend_cuda import PretendCuda, PretendMps
from torch._subclasses import FakeTensorMode

import sbs_torch
from sbs_torch.features._log_spectrum import BINS_PER_NOTE, NOTES
from sbs_torch.io.tables.kinds import write_notes, write_table
from sbs_torch.models._voice import sing_notes
from sbs_torch.models.beat_segmental import GridNetwork
from sbs_torch.models.beat_segmental._cells import CHANNELS, Cells
from sbs_torch.models.choir import ChoirNetwork
from sbs_torch.models.dynamics import DynamicsModel
from sbs_torch.models.dynamics._paper import Contours, Dynamics
from sbs_torch.models.follower import FollowerModel
from sbs_torch.models.follower._events import PITCHES, Events
from sbs_torch.models.free_time import FreeTimeNetwork
from sbs_torch.ops import backends

TRUTH = written([60, 62, 64, 64, 67])


def made(kind):
    with torch.device("cuda"):
        return kind().eval()


def ones(*shape, dtype=torch.float32):
    return torch.ones(shape, dtype=dtype, device="cuda")


def test_the_modules_run_on_fake_cuda_tensors():
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        lengths, free, grid = ones(2, dtype=torch.long), made(FreeTimeNetwork), made(GridNetwork)
        cells = Cells(ones(2, 5, 9, CHANNELS), ones(2, 50), ones(2, 6).long(), lengths, lengths)
        theta = Dynamics(ones(2, 3).long(), *[ones(2, 3).double()] * 3, *[ones(2).double()] * 2)
        sound, _ = made(FollowerModel)(Events(*[ones(2, 4)] * 5, ones(2, 4, 3, PITCHES), lengths))
        results = [
            free.chain(free(ones(2, 50)), ones(2, 5)).viterbi().score,
            grid.lattice(grid(cells.maps), cells).marginals().states,
            made(DynamicsModel)(
                Contours(ones(2, 50).double(), ones(2, 3), lengths, lengths), theta
            ),
            made(ChoirNetwork)(ones(1, 9, NOTES * BINS_PER_NOTE)).parts,
            sound.scores(sound.features(ones(2, 2, 7, PITCHES), ones(2, 1, 7, 1)))[1],
        ]
    assert {result.device.type for result in results} == {"cuda"}


def follow(audio, folder, **options):
    follower = sbs_torch.Follower(folder / "take.score.csv", **options)
    return [follower.push(audio).quarter]


JOBS = {
    **{
        f"transcribe {model} {grid}": lambda audio, _, model=model, grid=grid, **options: (
            sbs_torch.transcribe(
                audio, 16000, model=model, beats=beats_for(TRUTH) if grid else None, **options
            ).midi
        )
        for model, grid in [
            ("default", 0),
            ("default", 1),
            ("bayes", 0),
            ("bayes", 1),
            ("paper", 1),
        ]
    },
    "listen": lambda audio, _, **options: [
        event.pitch for event in sbs_torch.Listener(**options).push(audio[:12000])
    ],
    "intended": lambda _, __, **options: sbs_torch.intended(TRUTH, **options).midi,
    "intended paper": lambda _, __, **options: (
        sbs_torch.intended(TRUTH, model="paper", **options).midi
    ),
    "adapt": lambda _, folder, **options: [*sbs_torch.adapt(folder, **options).expression.values()],
    **{
        f"{name} {model}": lambda audio, folder, job=job, model=model, **options: job(
            audio, folder, model=model, **options
        )
        for model in ("default", "paper")
        for name, job in {
            "align": lambda audio, folder, **options: sbs_torch.align(
                audio, folder / "take.score.csv", 16000, **options
            ).notes["onset"],
            "choir": lambda audio, _, **options: sbs_torch.choir(
                audio, 16000, parts="SA", **options
            ).frequency["alto"],
            "follow": follow,
        }.items()
    },
}


@pytest.mark.parametrize("job", JOBS)
def test_each_pipeline_keeps_to_its_device(job, tmp_path, monkeypatch):
    audio, track, beats = (
        sing_notes(TRUTH, torch.Generator().manual_seed(0)).numpy(),
        sung_track(TRUTH),
        beats_for(TRUTH),
    )
    write_notes(tmp_path / "take.score.csv", TRUTH)
    write_table(tmp_path / "take.f0.csv", {"time": track.time, "frequency": track.frequency})
    write_table(tmp_path / "take.beats.csv", {"time": beats.time, "beat": beats.beat})
    expected = JOBS[job](audio, tmp_path)
    monkeypatch.setattr(backends, "choose", lambda *_: "cpu")
    for mode in (PretendCuda(), PretendMps()):
        with mode:
            found = JOBS[job](audio, tmp_path, device=mode.device.type)
        assert mode.calls > 5
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_the_pretence_catches_mistakes():
    with PretendCuda():
        there = torch.ones(2).to("cuda")
        for mistake in (
            lambda: there + torch.ones(2),
            lambda: (2 * there).numpy(),
            lambda: torch.ones(2)[there.long()],
        ):
            with pytest.raises((RuntimeError, TypeError)):
                mistake()
    with PretendMps():
        for mistake in (
            lambda: torch.ones(2).to("mps").double(),
            lambda: torch.ones(2).double().to("mps"),
            lambda: torch.tensor(np.ones(2), device="mps"),
        ):
            with pytest.raises(TypeError, match="float64"):
                mistake()
