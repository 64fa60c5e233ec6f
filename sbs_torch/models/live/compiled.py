"""One step of ``Ear`` on the CPU, in Numba.

A step is some 300 operations on tiny tensors, and torch takes far longer to dispatch them
than to do them. Each function here mirrors the one of its name in the features or the network, and
the tests hold the two to one result.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sbs_torch.features._framing import HOP_SAMPLES
from sbs_torch.features._live_sound import (
    BANDS,
    FFT,
    LOWEST,
    RANGE,
    SEMITONES,
    SHORT_FFT,
    SILENCE,
    STEP_FRAMES,
    THIRDS,
    LiveSound,
)
from sbs_torch.models.live.chain import ONSET, REST, Chain
from sbs_torch.models.live.ear import Belief
from sbs_torch.models.live.network import (
    BANDS_RANGE,
    COMPARED,
    LEAST_SPREAD,
    LOUDEST_FLOOR,
    LOUDEST_STEPS,
    PLANES,
    STRAY,
    VOTED,
    WEIGHED,
    LiveNetwork,
)
from sbs_torch.ops.backends.cpu._compile import kernel
from sbs_torch.ops.backends.cpu.hmm import _backward, _forward

_helper = partial(kernel, no_cpython_wrapper=True, no_cfunc_wrapper=True)  # quicker to compile


class _Layers(NamedTuple):
    """Layers of one shape."""

    weight: np.ndarray  # [layers, inputs, outputs]
    bias: np.ndarray


class _Sparse(NamedTuple):
    places: np.ndarray  # [n, 2]: input and output
    values: np.ndarray


class _Tables(NamedTuple):
    filters: _Sparse
    whitening: _Sparse
    mel: _Sparse
    lags: _Layers  # with the taper as one more output
    places: np.ndarray


class _Front(NamedTuple):
    wide: _Layers
    narrow: _Layers
    register: np.ndarray
    planes: _Layers
    bins: _Layers
    past: np.ndarray  # [planes, steps, SEMITONES, channels]


class _Trunk(NamedTuple):
    gather: _Layers
    layers: _Layers
    mixes: _Layers
    head: _Layers
    gaps: np.ndarray
    past: np.ndarray  # [layers, steps, width]


class CompiledEar:
    """What is kept of the past lies in rings, which the number of the step goes round."""

    def __init__(self, network: LiveNetwork) -> None:
        sound, chain = LiveSound(), Chain()
        self._long, self._short = sound.window.double().numpy(), sound.short.double().numpy()
        self._frames = np.arange(-len(self._short), 0) - np.array([[HOP_SAMPLES], [0]])
        lags = torch.cat([sound.lags, sound.taper], 1).numpy()
        self._tables = _Tables(
            _as_sparse(sound.filters),
            _as_sparse(sound.whitening),
            _as_sparse(sound.mel),
            _Layers(lags[None], _zeros(1, lags.shape[1])),
            sound.places.numpy(),
        )
        register, gaps = network.register.detach().numpy(), np.array(network.dilations, np.int64)
        self._front = _Front(
            _as_layers(network.stem[0]),
            _as_layers(network.stem[2]),
            register,
            _as_layers(*network.planes),
            _as_layers(network.bins),
            _zeros(len(PLANES), 2 * max(gap for gap, _ in PLANES) + 1, *register.shape),
        )
        self._trunk = _Trunk(
            _as_layers(network.gather),
            _as_layers(*network.layers),
            _as_layers(*network.mixes),
            _as_layers(network.head),
            gaps,
            _zeros(len(gaps), 2 * gaps.max() + 1, network.gather.out_features),
        )
        self._levels, self._bands = _zeros(LOUDEST_STEPS + 1), _zeros(STEP_FRAMES * BANDS)
        self._contour, self._emphasis = _zeros(max(COMPARED) + 1, 2), _zeros(WEIGHED)
        self._scored, self._emission = chain.scored.numpy(), _zeros(VOTED, len(chain.transition))
        self._transition = chain.transition[None].numpy()
        self._step = 0

    def step(self, window: np.ndarray) -> Belief:
        """From [WINDOW] samples."""
        samples, now = window.astype(np.float64), self._step
        samples -= samples.sum() / len(samples)
        stack, bands = _sound(
            self._tables,
            np.fft.rfft(samples * self._long, FFT),
            np.fft.rfft(samples[self._frames] * self._short, SHORT_FFT),
        )
        scores, plane = _salience(self._front, now, stack)
        f0, voiced, semitone = _peak(scores)
        self._contour[now % len(self._contour)] = f0, voiced
        timbre = _timbre(self._levels, self._bands, now, bands)
        inputs = timbre, _movement(self._contour, now), stack[semitone], plane[semitone]
        outputs = _outputs(self._trunk, now, np.concatenate(inputs))
        pitch, spread = _mean(self._contour, self._emphasis, now, outputs[2 * VOTED :])
        _tallied(self._emission, self._scored, outputs)
        states = _marginals(self._emission, self._transition)
        self._step += 1
        level = 10 * float(bands.max())
        return Belief(states[:, ONSET], states[:, REST], f0, voiced, pitch, spread, level)


def _marginals(emission: np.ndarray, transition: np.ndarray) -> np.ndarray:
    """``HMM.marginals`` straight from its kernels, without the checks that cost far more."""
    inputs = emission, transition, np.zeros(emission.shape[1]), False, 0
    messages = np.zeros(emission.shape)
    counts = _zeros(*emission.shape), _zeros(*transition.shape), _zeros(emission.shape[1])
    _forward(inputs, False, messages)
    _backward(inputs, messages, counts)
    return counts[0]


def _zeros(*shape: int) -> np.ndarray:
    return np.zeros(shape, np.float32)


def _as_layers(*layers: nn.Module) -> _Layers:
    """A convolution's inputs go by time, then by pitch, then by channel."""
    states = [layer.state_dict() for layer in layers]
    weights = [state["weight"].movedim(1, -1).flatten(1).T for state in states]
    biases = [state["bias"] for state in states]
    return _Layers(*(torch.stack(x).float().contiguous().numpy() for x in (weights, biases)))


def _as_sparse(table: Tensor) -> _Sparse:
    return _Sparse(table.nonzero().int().contiguous().numpy(), table[table != 0].numpy())


@_helper
def _dense(layers: _Layers, index: int, inputs: np.ndarray, out: np.ndarray) -> None:
    """Add the layer's result to ``out``."""
    weight, bias = layers
    for k in range(len(out)):
        out[k] += bias[index, k]
    for row in range(len(inputs)):
        value = inputs[row]
        if value != 0:
            for k in range(len(out)):
                out[k] += value * weight[index, row, k]


@_helper
def _sparse(table: _Sparse, inputs: np.ndarray, size: int) -> np.ndarray:
    out = np.zeros(size)
    for entry in range(len(table.values)):
        out[table.places[entry, 1]] += table.values[entry] * inputs[table.places[entry, 0]]
    return out


@_helper
def _relu(values: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = max(values[k], 0)


@_helper
def _layer_norm(values: np.ndarray, out: np.ndarray) -> None:
    mean = square = 0.0
    for value in values:
        mean += value / len(values)
    for value in values:
        square += (value - mean) ** 2 / len(values)
    for k in range(len(out)):
        out[k] = (values[k] - mean) / math.sqrt(square + 1e-5)


@_helper
def _power(spectrum: np.ndarray) -> np.ndarray:
    power = np.zeros(len(spectrum))
    for k in range(len(power)):
        power[k] = spectrum[k].real ** 2 + spectrum[k].imag ** 2
    return power


@kernel
def _sound(tables: _Tables, long: np.ndarray, short: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    power, size = _power(long), tables.lags.bias.shape[1] - 1
    level, top = _sparse(tables.filters, power, size), -np.inf
    for k in range(size):
        level[k] = math.log10(level[k] + SILENCE)
        top = max(top, level[k])
    for k in range(size):
        level[k] = max(level[k] - top + RANGE, 0)
    level = _sparse(tables.whitening, level, size)
    root, lags = np.zeros(tables.lags.weight.shape[1], np.float32), np.zeros(size + 1, np.float32)
    for k in range(len(root)):
        root[k] = min(math.sqrt(power[k]), 1e30)
    _dense(tables.lags, 0, root, lags)
    stack = np.zeros(len(tables.places), np.float32)
    for k in range(len(stack)):
        place = tables.places[k]
        if place < size:
            stack[k] = level[place] - 1
        elif place < 2 * size:
            stack[k] = 4 * lags[place - size] / (lags[size] + SILENCE**0.5)
        else:
            stack[k] = -1
    bands = np.zeros(STEP_FRAMES * BANDS, np.float32)
    for frame in range(STEP_FRAMES):
        energy = _sparse(tables.mel, _power(short[frame]), BANDS)
        for k in range(BANDS):
            bands[frame * BANDS + k] = math.log10(energy[k] + SILENCE)
    return stack.reshape(SEMITONES, -1), bands


@kernel
def _salience(front: _Front, now: int, stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    hidden, past, channels = front.register.copy(), front.past, front.register.shape[1]
    for note in range(SEMITONES):
        wide = np.zeros(2 * channels, np.float32)
        _dense(front.wide, 0, stack[note], wide)
        _relu(wide, wide)
        _dense(front.narrow, 0, wide, hidden[note])
    taps = np.zeros(9 * channels, np.float32)
    for layer in range(len(PLANES)):
        gap, apart = PLANES[layer]
        for note in range(SEMITONES):
            _relu(hidden[note], past[layer, now % past.shape[1], note])
        for note in range(SEMITONES):
            for tap in range(9):
                step = (now + (tap // 3 - 2) * gap) % past.shape[1]
                other = note + (tap % 3 - 1) * apart
                for k in range(channels):
                    inside = 0 <= other < SEMITONES
                    taps[tap * channels + k] = past[layer, step, other, k] if inside else 0
            _dense(front.planes, layer, taps, hidden[note])
    scores = np.zeros(SEMITONES * THIRDS, np.float32)
    for note in range(SEMITONES):
        _relu(hidden[note], hidden[note])
        _dense(front.bins, 0, hidden[note], scores[note * THIRDS : (note + 1) * THIRDS])
    return scores, hidden


@kernel
def _peak(scores: np.ndarray) -> tuple[float, float, int]:
    best, odds, total, moment = 0, 0.0, 0.0, 0.0
    for k in range(len(scores)):
        best = k if scores[k] > scores[best] else best
        odds += math.exp(2.0 * scores[k] - 5)
    for k in range(best - 2, best + 3):
        near = min(max(k, 0), len(scores) - 1)
        weight = math.exp(2.0 * (scores[near] - scores[best]))
        total, moment = total + weight, moment + weight * near
    return LOWEST + (moment / total - 1) / THIRDS, 1 - 1 / (1 + odds), best // THIRDS


@kernel
def _timbre(levels: np.ndarray, before: np.ndarray, now: int, bands: np.ndarray) -> np.ndarray:
    level = loudest = 0.0
    for value in bands:
        level = max(level, value - LOUDEST_FLOOR)
    levels[now % len(levels)] = level
    for value in levels:
        loudest = max(loudest, value)
    out = np.zeros(2 * len(bands) + 1, np.float32)
    for k in range(len(bands)):
        band = max(bands[k] - loudest - LOUDEST_FLOOR + BANDS_RANGE, 0)
        out[k], out[len(bands) + k], before[k] = (band - 4) / 3, math.tanh(band - before[k]), band
    out[-1] = (level - loudest) / 2
    return out


@kernel
def _movement(contour: np.ndarray, now: int) -> np.ndarray:
    f0, voiced, count = (
        contour[now % len(contour), 0],
        contour[now % len(contour), 1],
        len(COMPARED),
    )
    out = np.zeros(3 * count + 3, np.float32)
    for k in range(count):
        step = (now - COMPARED[k]) % len(contour)
        moved, both = f0 - contour[step, 0], voiced * contour[step, 1]
        out[k], out[count + k] = 2 * both * math.tanh(moved), 2 * both * math.tanh(moved / 5)
        out[2 * count + k] = both
        if k == 0 and abs(moved) > STRAY:
            out[-1] = both
    out[-3], out[-2] = voiced, voiced * (f0 - 60) / 24
    return out


@kernel
def _outputs(trunk: _Trunk, now: int, inputs: np.ndarray) -> np.ndarray:
    past, (_, steps, width) = trunk.past, trunk.past.shape
    hidden, taps = np.zeros(width, np.float32), np.zeros(3 * width, np.float32)
    _dense(trunk.gather, 0, inputs, hidden)
    for layer in range(len(trunk.gaps)):
        _layer_norm(hidden, past[layer, now % steps])
        for tap in range(3):
            step = (now + (tap - 2) * trunk.gaps[layer]) % steps
            for k in range(width):
                taps[tap * width + k] = past[layer, step, k]
        inner = np.zeros(width, np.float32)
        _dense(trunk.layers, layer, taps, inner)
        _relu(inner, inner)
        _dense(trunk.mixes, layer, inner, hidden)
    _layer_norm(hidden, hidden)
    outputs = np.zeros(trunk.head.bias.shape[1], np.float32)
    _dense(trunk.head, 0, hidden, outputs)
    return outputs


@kernel
def _mean(
    contour: np.ndarray, emphasis: np.ndarray, now: int, outputs: np.ndarray
) -> tuple[float, float]:
    """The note's pitch and its spread, from the outputs that follow the votes."""
    emphasis[now % WEIGHED] = outputs[WEIGHED]
    recent, weights, best = np.zeros(WEIGHED), np.zeros(WEIGHED), 0
    for k in range(WEIGHED):
        step = now + k + 1 - WEIGHED
        recent[k] = contour[step % len(contour), 0]
        weights[k] = outputs[k] + 2 * emphasis[step % WEIGHED]
        best = k if weights[k] > weights[best] else best
    total = moment = 0.0
    for k in range(WEIGHED):
        if abs(recent[k] - recent[best]) <= STRAY:
            weight = math.exp(weights[k] - weights[best])
            total, moment = total + weight, moment + weight * recent[k]
    spread = LEAST_SPREAD + math.log1p(math.exp(outputs[-1] - 1.0))
    return moment / total + outputs[-2] / 2, spread


@kernel
def _tallied(emission: np.ndarray, scored: np.ndarray, outputs: np.ndarray) -> None:
    """Move the chain's ``emission`` on by a step, and add the votes to it."""
    for frame in range(VOTED):
        for k in range(emission.shape[1]):
            before = emission[frame + STEP_FRAMES, k] if frame + STEP_FRAMES < VOTED else 0
            votes = outputs[2 * frame] * scored[0, k] + outputs[2 * frame + 1] * scored[1, k]
            emission[frame, k] = before + votes / 2
