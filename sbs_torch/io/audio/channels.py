"""Mixing channels to mono so that a silent or an inverted one does not weaken the sound."""

import numpy as np

_LEAST_SIDE = 1e-5  # of the mix's power
_STRIDE = 512  # frames between a live mix's changes of weight


class ChannelMixer:
    """Averages the channels that carry sound, turning over any that would cancel the loudest."""

    def __init__(self, channels: int) -> None:
        self.channels = channels
        self._frames, self._sums = 0, np.zeros(channels)
        self._products = np.zeros((channels, channels))
        self._live = self.weights()

    def hear(self, block: np.ndarray) -> None:
        """Take [N, channels] samples into account."""
        if self.channels > 1:
            wide = block.astype(np.float64)
            self._sums += np.ones(len(wide)) @ wide  # far faster than a sum down so few columns
            self._products += wide.T @ wide
        self._frames += len(block)

    def weights(self) -> np.ndarray:
        covariance = self._products - np.outer(self._sums, self._sums) / max(self._frames, 1)
        power = covariance.diagonal().clip(min=0)
        loudest = power.argmax()
        inverted = covariance[loudest] < -0.3 * np.sqrt(power * power[loudest])
        weights = np.where(inverted, -1.0, 1.0) * (power >= 0.01 * power[loudest])
        first = weights[np.flatnonzero(weights)[0]]  # keeps its sign, whichever is the loudest
        return (first * weights / np.abs(weights).sum()).astype(np.float32)

    def mid_and_side(self) -> np.ndarray:
        """[1 or 2, channels]: the mix, and what it leaves out of a stereo pair, if anything."""
        mid = self.weights()
        if self.channels != 2 or not mid.all():
            return mid[None]
        side = mid * np.array([1, -1], np.float32)
        audible = side @ self._products @ side > _LEAST_SIDE * (mid @ self._products @ mid)
        return np.stack([mid, side]) if audible else mid[None]

    def push(self, block: np.ndarray) -> np.ndarray:
        """Mix live samples by those before them alone, however the stream is cut into blocks."""
        if self.channels == 1:
            return block[:, 0]
        mixed = []
        for piece in np.split(block, range(_STRIDE - self._frames % _STRIDE, len(block), _STRIDE)):
            mixed.append((piece * self._live).sum(1))
            self.hear(piece)
            if self._frames % _STRIDE == 0:
                self._live = self.weights()
        return np.concatenate(mixed)
