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
    power = np.abs(np.fft.rfft(samples[:, 3] - samples[:, 3].mean())) ** 2
    low = power[np.fft.rfftfreq(len(samples), 1 / rate) < _HIGHEST_LFE].sum()
    return _USUAL[samples.shape[1]].split() if low > 0.95 * power.sum() else []


def _gains(name: str) -> tuple[float, float]:
    if name.startswith("LFE"):
        return 0, 0
    level = 1.0 if name.startswith("F") else _HALF
    side = name[1] if name in ("FLC", "FRC") else name[-1]
    return {"L": (level, 0.0), "R": (0.0, level)}.get(side, (_HALF * level, _HALF * level))
