import librosa
import numpy as np
import pytest
import torch

from sbs_torch._values import InputError
from sbs_torch.features import SwiftF0, Yin
from sbs_torch.features._choice import make_tracker
from sbs_torch.features._yin import normalised_difference


@pytest.fixture(params=["yin", "swift"])
def tracker(request):
    return make_tracker(request.param)


def tone(hz, samples=8000, amplitudes=(1, 0.5, 0.3, 0.2)):
    phase = 2 * np.pi * np.cumsum(np.broadcast_to(hz, samples)) / 16000
    wave = sum(a * np.sin(k * phase) for k, a in enumerate(amplitudes, 1))
    return torch.from_numpy(0.2 * wave).float()


def noise(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0))


def cents(found, true):
    return np.abs(1200 * np.log2(np.asarray(found) / true))


@pytest.mark.parametrize("hz", [56, 82.4, 220, 523.3, 1046.5, 1390])
def test_yin_is_accurate_over_its_range(hz):
    frames = Yin()(tone(hz)[None])
    assert cents(frames.frequency[0, 5:-5], hz).max() < 5
    assert frames.aperiodicity[0, 5:-5].max() < 0.05


@pytest.mark.parametrize("amplitudes", [(0, 1, 1, 1), (0.4, 1, 0.2, 0.3), (1,)])
def test_yin_keeps_the_octave_in_noise(amplitudes):
    wave = tone(150, amplitudes=amplitudes) + 0.03 * noise(8000)
    assert cents(Yin()(wave[None]).frequency[0, 5:-5], 150).max() < 40


def test_frames_are_centred_on_their_times(tracker):
    hz = 150 * 4 ** (np.arange(16000) / 16000)  # 24 cents a frame
    found = tracker(tone(hz, 16000)[None]).frequency[0]
    assert len(found) == 101
    assert np.median(cents(found[10:90], hz[::160][10:90])) < 12


def test_yin_agrees_with_librosa():
    wave = tone(260 * 2 ** (np.sin(np.arange(16000) / 500) / 24), 16000)
    theirs = librosa.yin(
        wave.numpy(), fmin=80, fmax=800, sr=16000, frame_length=512, hop_length=160
    )
    assert cents(Yin()(wave[None]).frequency[0, 5:-5], theirs[5:-5]).mean() < 5


def test_power_is_the_variance_in_decibels():
    power = Yin()(tone(440, amplitudes=(1,))[None] + 0.3).power[0, 5:-5]
    np.testing.assert_allclose(power, 10 * np.log10(0.2**2 / 2), atol=0.05)


def test_gain_and_offset_do_not_matter(tracker):
    wave = tone(200)[None]
    plain = tracker(wave).frequency
    torch.testing.assert_close(tracker(0.002 * wave + 0.1).frequency, plain, rtol=2e-3, atol=0)


def test_an_item_does_not_depend_on_its_batch(tracker):
    items = [tone(np.linspace(150, 300, 90_000), 90_000), 0.01 * tone(330, 5003), tone(1, 0)]
    batch = torch.full((3, 91_000), torch.nan)
    for row, item in zip(batch, items, strict=True):
        row[: len(item)] = item
    together = tracker(batch, torch.tensor([len(item) for item in items]))
    for index, item in enumerate(items):
        count = len(item) // 160 + 1
        for joint, alone in zip(together, tracker(item[None]), strict=True):
            torch.testing.assert_close(joint[index, :count], alone[0], rtol=1e-4, atol=1e-4)
        assert not together.frequency[index, count:].any()


@pytest.mark.parametrize(
    "wave",
    [torch.zeros(8000), torch.full((8000,), 0.3), 1e-4 * noise(32000), tone(440, 50), tone(1, 0)],
    ids=["silence", "offset", "noise", "3 ms", "empty"],
)
def test_nothing_to_track_is_unvoiced(tracker, wave):
    frames = tracker(wave[None])
    assert frames.frequency.shape == (1, len(wave) // 160 + 1)
    assert not frames.frequency.any()
    assert all(part.isfinite().all() for part in frames)


def test_the_difference_dips_at_the_period():
    difference = normalised_difference(tone(100)[None], torch.tensor([8000]), slice(10, 20))
    assert (difference.argmin(-1) == 160).all()


def test_yin_stays_on_the_device_of_its_input():
    frames = Yin()(torch.empty(2, 4000, device="meta"))
    assert {part.device.type for part in frames} == {"meta"}


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"\[batch, samples\]"):
        Yin()(torch.zeros(100))
    with pytest.raises(TypeError, match="int16"):
        SwiftF0()(torch.zeros(1, 100, dtype=torch.int16))
    with pytest.raises(ValueError, match="101"):
        Yin()(torch.zeros(1, 100), torch.tensor([101]))
    with pytest.raises(InputError, match="crepe"):
        make_tracker("crepe")
