"""The causal network's parts, each against a plainer way to the same answer."""

import numpy as np
import pytest
import torch
from tones import voice, with_hiss

from sbs_torch.features._live_sound import step_windows
from sbs_torch.models.live.announcer import Announcer
from sbs_torch.models.live.chain import tallied
from sbs_torch.models.live.compiled import CompiledEar
from sbs_torch.models.live.ear import Belief, Ear
from sbs_torch.models.live.network import NOTE_LAG, VOTED
from sbs_torch.pipelines.networks import load_model


def test_a_frames_score_is_the_sum_of_the_votes_so_far():
    votes = torch.randn(1, 20, VOTED, 2, generator=torch.Generator().manual_seed(0))
    totals, found = torch.zeros(VOTED + 40, 2), tallied(votes)
    for step in range(20):
        totals[2 * step : 2 * step + VOTED] += votes[0, step]
        torch.testing.assert_close(found[0, step], totals[2 * step : 2 * step + VOTED])


@pytest.mark.parametrize(("kind", "steps"), [(Ear, 40), (CompiledEar, 260)])
def test_a_step_at_a_time_is_what_was_trained_as_a_batch(kind, steps):
    """The first note is loud, and long enough ago at the end to have been forgotten."""
    sung = with_hiss(voice([60, 64, 52, 76, 64] * 2, lead=0.2, gains=[0] + [-20] * 9))
    windows = step_windows(torch.tensor(sung).float()[None])[0]
    network = load_model("live")
    ear, batch = kind(network), Ear(network).hear(windows)
    for window, whole in zip(windows[:steps].numpy(), batch, strict=False):
        np.testing.assert_allclose(np.hstack(ear.step(window)), np.hstack(whole), atol=0.002)


def announced(notes, latency=0.22, chance=1.0, spread=0.05, frames=200):
    """What is said, and at which frame, of a network that knows ``notes`` from the start."""
    onset, rest, pitch = np.zeros(frames + VOTED), np.ones(frames + VOTED), np.zeros(frames + VOTED)
    for first, stop, value in notes:
        span = slice(VOTED + first, VOTED + stop)
        onset[span.start], rest[span], pitch[span] = chance, 0, value
    announcer, said = Announcer(latency), []
    for now in range(2, frames + 1, 2):
        last, sung = slice(now, now + VOTED), pitch[VOTED + now - NOTE_LAG]
        belief = Belief(onset[last], rest[last], sung, 1.0, sung, spread, -20.0)
        said += [(now, note) for note in announcer.step(belief)]
    return said + [(frames, note) for note in announcer.finish(frames / 100)]


@pytest.mark.parametrize("latency", [0.06, 0.22, 0.5])
def test_notes_shorter_than_the_wait_keep_their_order_times_and_pitches(latency):
    notes = [(10, 40, 60), (40, 49, 62), (49, 58, 64), (58, 66, 65), (80, 120, 65), (120, 200, 65)]
    said = [note for _, note in announced(notes, latency, chance=0.6, spread=0.6)]
    assert [note.offset is None for note in said] == [True, False] * 6
    ended = [(100 * note.onset, 100 * note.offset, note.pitch) for note in said[1::2]]
    np.testing.assert_allclose(ended, notes)


def test_doubt_makes_it_wait_but_no_longer_than_the_latency():
    def wait(**doubt):
        return announced([(10, 100, 60)], **doubt)[0][0] - 10

    assert wait() <= 12
    assert wait(chance=0.6) == wait(spread=0.6) == 22
    assert wait(spread=0.6, latency=0.4) == 40
    assert announced([(10, 100, 60)], chance=0.2) == []


def test_a_singer_who_is_always_flat_keeps_her_intervals():
    sung = [59.62, 61.6, 63.58, 64.6, 66.45, 64.56, 63.44]
    said = announced([(25 * n, 25 * n + 25, pitch) for n, pitch in enumerate(sung)])
    assert [note.midi for _, note in said[::2]] == [60, 62, 64, 65, 67, 65, 64]
