"""Surround sound folded to stereo, as ITU-R BS.775 does it, without the low-frequency channel."""

from collections.abc import Sequence

import numpy as np

_HALF = 0.5**0.5  # of the power
_USUAL = {6: "FL FR FC LFE BL BR", 8: "FL FR FC LFE BL BR SL SR"}  # the order of a WAV file
_HIGHEST_LFE = 150.0  # Hz


def fold_down(speakers: Sequence[str]) -> np.ndarray | None:
    """[channels, 2] from FFmpeg's names, or None unless they are more than two loudspeakers."""
    if len(speakers) <= 2 or not {"FL", "FR"} <= set(speakers):
        return None
    gains = np.array([_gains(name) for name in speakers])
    return (gains / gains.sum(0).max()).astype(np.float32)


def guessed_speakers(samples: np.ndarray, rate: int) -> list[str]:
    """For [frames, channels] with no stated layout: 5.1 or 7.1 if the fourth holds only bass.

    Otherwise they are as likely to be the microphones of a multitrack recording.
    """
    if samples.shape[1] not in _USUAL or len(samples) < 2:
        return []
    return _USUAL[samples.shape[1]].split() if _is_bass(samples[:, 3], rate) else []


def is_fourth_microphone(samples: np.ndarray, rate: int) -> bool:
    """Whether all the sound of [frames, channels] is on the fourth, and is more than bass.

    FLAC and some WAV writers call any six channels 5.1, where this one would be left out.
    """
    if samples.shape[1] < 4 or len(samples) < 2:
        return False
    power = samples.var(0)
    return power[3] > 0.999 * power.sum() and not _is_bass(samples[:, 3], rate)


def _is_bass(samples: np.ndarray, rate: int) -> bool:
    power = np.abs(np.fft.rfft(samples - samples.mean())) ** 2
    return power[np.fft.rfftfreq(len(samples), 1 / rate) < _HIGHEST_LFE].sum() > 0.95 * power.sum()


def _gains(name: str) -> tuple[float, float]:
    if name.startswith("LFE"):
        return 0, 0
    level = 1.0 if name.startswith("F") else _HALF
    side = name[1] if name in ("FLC", "FRC") else name[-1]
    return {"L": (level, 0.0), "R": (0.0, level)}.get(side, (_HALF * level, _HALF * level))
