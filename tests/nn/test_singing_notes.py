"""The module from a waveform to a distribution over notes."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from melodies import written
from samples import SAMPLES
from tones import voice, with_hiss

from sbs_torch.features._sound import CHANNELS
from sbs_torch.models.free_time import FreeTimeNetwork
from sbs_torch.models.free_time._evidence import midi_pitch
from sbs_torch.nn import SingingNotes

TRUTH = written([60, 64, 62])
TRUTH = replace(TRUTH, offset=TRUTH.offset - 0.06)
WAVEFORM = torch.from_numpy(with_hiss(voice(TRUTH.midi.tolist()), 1e-3)).float()


@pytest.fixture(scope="module")
def model():
    return SingingNotes(lowest=55, highest=70)


def test_the_sung_notes_are_decoded_and_are_likelier_than_others(model):
    batch = torch.stack([WAVEFORM, WAVEFORM])
    distribution = model(batch, torch.tensor([len(WAVEFORM), 23_500]))
    assert [notes.midi.tolist() for notes in distribution.notes()] == [[60, 64, 62], [60, 64]]
    right, wrong = model(batch).log_prob([TRUTH, replace(TRUTH, pitch=TRUTH.pitch + 2)])
    assert wrong + 20 < right < 0


def test_the_waveforms_gradient_predicts_a_finite_step(model):
    def loss(waveform):
        return -model(waveform[None], accompanied=False).log_prob([TRUTH])[0]

    waveform = WAVEFORM.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(waveform), waveform)
    step = 0.05 * gradient / gradient.square().sum()
    with torch.no_grad():
        assert float(loss(WAVEFORM + step) - loss(WAVEFORM - step)) == pytest.approx(0.1, rel=0.3)


def test_silence_and_padding_give_finite_gradients_and_the_padding_none(model):
    waveform = torch.stack([WAVEFORM, 0 * WAVEFORM]).masked_fill(torch.arange(40_000) < 4000, 0)
    stereo = torch.stack([waveform, waveform / 2], 1).requires_grad_()
    model(stereo, torch.tensor([30_000, 40_000])).chain.log_partition().sum().backward()
    assert stereo.grad.isfinite().all()
    assert stereo.grad[0, :, :30_000].any()
    assert not stereo.grad[0, :, 30_000:].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pitch": TRUTH.pitch + 12}, "0.50 s has the pitch 72.0"),
        ({"offset": TRUTH.onset + 0.01}, "under 4 frames"),
        ({"onset": TRUTH.onset + 9, "offset": TRUTH.offset + 9}, "9.50 s"),
    ],
)
def test_notes_that_cannot_be_scored_are_named(model, change, message):
    with pytest.raises(ValueError, match=message):
        model(WAVEFORM[None]).log_prob([replace(TRUTH, **change)])


def test_unvoiced_frames_have_no_gradient_and_no_nan():
    frequency = torch.tensor([0.0, 220.0, torch.nan], requires_grad=True)
    midi_pitch(frequency).nansum().backward()
    np.testing.assert_allclose(frequency.grad, [0, 12 / np.log(2) / 220, 0], rtol=1e-5)


def test_padding_stays_out_of_the_batch_statistics():
    torch.manual_seed(0)
    network, pitch, sound = (
        FreeTimeNetwork(width=8),
        60 + torch.rand(1, 90),
        torch.rand(1, 90, CHANNELS),
    )
    torch.nn.init.normal_(network.head.weight)
    padded = network.train()(pitch, sound, torch.tensor([50])).onset[:, :50]
    torch.testing.assert_close(
        padded, network(pitch[:, :50], sound[:, :50]).onset, atol=1e-3, rtol=0
    )


def test_a_melody_model_of_version_1_still_gives_its_results():
    model = SingingNotes(SAMPLES / "model-v1-melody.safetensors", lowest=55, highest=70)
    found = model(torch.stack([WAVEFORM, WAVEFORM.roll(30)])[None], accompanied=True)
    expected = json.loads((SAMPLES / "model-v1-melody.json").read_text())
    np.testing.assert_allclose(found.voiced[0, ::10].detach(), expected["voiced"], atol=2e-3)
    assert found.log_prob([TRUTH]).item() == pytest.approx(expected["log_prob"], rel=2e-3)
