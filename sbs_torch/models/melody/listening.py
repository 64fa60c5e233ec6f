"""Whole recordings through the melody network, in bounded memory, to their notes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sbs_torch._buckets import bucketed
from sbs_torch._transfers import read_back, sent
from sbs_torch._values import HOP, selected
from sbs_torch.features._framing import HOP_SAMPLES, frame_count, neighbours
from sbs_torch.features._harmonic_stack import STRIDE, Levels, bin_pitch, measure_levels
from sbs_torch.models._heard import NoteEvidence
from sbs_torch.models.free_time._adapter import NoteAdapter, Reading
from sbs_torch.models.free_time._notes import (
    Decoded,
    decoded,
    dwelt_on,
    joined_evidence,
    lowest_states,
    runs,
)
from sbs_torch.models.free_time._scorer import cues_of
from sbs_torch.models.melody.compass import Compass, within_compass
from sbs_torch.models.melody.network import MelodyNetwork, VoiceFrames
from sbs_torch.models.melody.salience import Salience, quickest_type
from sbs_torch.ops._lattices import within

ONSET_THRESHOLD = 0.65
_MASKED_VOICING = 0.7  # a logit in the voice's favour, where a band may hide it
# Slope and shift of the confidence's logit, alone and accompanied, as fitted on validation takes.
_CALIBRATION = {False: (0.42, -0.04), True: (0.67, -0.72)}
_ANCHOR_CONFIDENCE, _ANCHOR_REACH = 0.65, 1.0  # seconds
_AUDIBLE_DB = 30.0  # under the loudest frame nearby
_ACCOMPANIED_SHARE = 0.3
_SPEECH_REACH = 60  # frames
_SPEECH_SHIFT = 1.7  # a logit, which undoes how rare speech is in training
_SURELY_SPOKEN = 0.75
_SILENCE_DB = -100.0
_RULED_OUT = 20.0  # off a frame's score
_FAINT_VOICING, _SPARE_STATES = -1.0, 6  # a logit, and a margin, in foreseeing a chain's states


class Melody(NamedTuple):
    """On the host."""

    evidence: NoteEvidence
    level: Tensor  # [T] the voice's, in dB of full scale
    accompanied: bool


class _Front(NamedTuple):
    """What the front end has heard of a batch, on the device."""

    mid: Tensor
    levels: Levels
    salience: Salience


class _Piece(NamedTuple):
    recording: int
    frames: slice
    samples: slice
    accompanied: bool
    states: int | None  # enough for its chain, as far as can be foreseen; None to count them


@torch.no_grad()
def listen(
    network: MelodyNetwork,
    recordings: Sequence[Tensor],
    accompanied: bool | None,
    budget: int = 0,
    adapter: NoteAdapter | None = None,
    compass: Compass | None = None,
) -> list[Melody]:
    """Of recordings [1 or 2, N] at 16 kHz: mid, and side if there is one.

    Whether each is ``accompanied`` is heard unless it is given. The front end takes them as one
    batch, and the chain at most ``budget`` padded frames at a time, or else one piece. A singer's
    ``compass`` weighs the pitches of a mixture.

    A device is waited for once after the front end, to learn where to cut and how many states to
    make room for, and then once for each batch of pieces.
    """
    sizes = [audio.shape[1] for audio in recordings]
    device = network.scorer.duration.device
    audio, lengths = sent(_padded(recordings), device), sent(sizes, device)
    heard = measure_levels(audio[:, 0], lengths)
    salience = network.salience(audio, lengths, heard, quickest_type(device))
    front = _Front(audio[:, 0], heard, salience)
    pieces = list(_pieces(front, sizes, accompanied))
    pitches = [torch.empty(frame_count(size)) for size in sizes]
    levels = [torch.empty_like(pitch) for pitch in pitches]
    found: list[list[tuple[slice, NoteEvidence]]] = [[] for _ in recordings]
    for batch in bucketed(pieces, lambda piece: piece.frames.stop - piece.frames.start, budget):
        results = _decode(network, front, batch, adapter, compass)
        for piece, (evidence, level) in zip(batch, results, strict=True):
            pitches[piece.recording][piece.frames] = evidence.pitch
            levels[piece.recording][piece.frames] = level
            found[piece.recording].append((piece.frames, evidence))
    settings = {piece.recording: piece.accompanied for piece in pieces}
    return [
        Melody(joined_evidence(parts, pitches[index]), levels[index], settings[index])
        for index, parts in enumerate(found)
    ]


def has_accompaniment(salience: Salience, levels: Levels) -> Tensor:
    """[B]: whether a band is heard for a good share of the time in which anything is."""
    audible = (levels.power > (levels.loudest - _AUDIBLE_DB).clamp(min=_SILENCE_DB))[:, ::STRIDE]
    return ((salience.accompanied > 0) & audible).sum(1) > _ACCOMPANIED_SHARE * audible.sum(1)


def sung_frames(frames: VoiceFrames, levels: Levels, counts: Tensor) -> tuple[VoiceFrames, Tensor]:
    """The frames with notes ruled out in speech and in silence, and the probability of speech."""
    weight = frames.voiced.sigmoid() * within(counts, frames.voiced.shape[1])
    total, said = neighbours(torch.stack([weight, weight * frames.spoken]), _SPEECH_REACH, 0).sum(3)
    spoken = (1.5 * ((said - 20) / (total + 10) + _SPEECH_SHIFT)).sigmoid()
    silent = levels.power < _SILENCE_DB
    sounding = frames.potentials.sounding - _RULED_OUT * ((spoken > _SURELY_SPOKEN) | silent)
    potentials = frames.potentials._replace(sounding=sounding)
    return frames._replace(potentials=potentials, voiced=frames.voiced - 50 * silent), spoken


def without_strays(evidence: NoteEvidence) -> NoteEvidence:
    """Without the notes that have no confident one near: in a band, those are an instrument's."""
    notes = evidence.notes
    sure = notes.confidence >= _ANCHOR_CONFIDENCE
    following = np.searchsorted(notes.offset[sure], notes.onset - _ANCHOR_REACH)
    kept = np.append(notes.onset[sure], np.inf)[following] < notes.offset + _ANCHOR_REACH
    stray = np.zeros(len(evidence.pitch), bool)
    for onset, offset in zip(notes.onset[~kept], notes.offset[~kept], strict=True):
        stray[max(round(onset / HOP) - 5, 0) : round(offset / HOP)] = True
    gone = torch.from_numpy(stray)
    return evidence._replace(
        notes=selected(notes, kept),
        pitch=evidence.pitch.masked_fill(gone, torch.nan),
        onset=evidence.onset.masked_fill(gone, 0),
        states=evidence.states.masked_fill(gone[:, None], 0),
    )


def _padded(recordings: Sequence[Tensor]) -> Tensor:
    """[B, channels, N], with at least a sample to read."""
    channels, longest = map(max, zip(*(audio.shape for audio in recordings), strict=True))
    if len(recordings) == 1 and longest:
        return recordings[0][None]
    batch = recordings[0].new_zeros(len(recordings), channels, max(longest, 1))
    for row, audio in zip(batch, recordings, strict=True):
        row[: len(audio), : audio.shape[1]] = audio
    return batch


def _pieces(front: _Front, sizes: Sequence[int], accompanied: bool | None) -> Iterator[_Piece]:
    salience = front.salience
    wanted = [has_accompaniment(salience, front.levels), salience.voiced]
    if salience.pitch.device.type != "cpu":  # where the states cannot be counted without a wait
        likeliest = bin_pitch(salience.pitch.device)[salience.pitch.argmax(2)]
        wanted.append(likeliest.masked_fill(salience.voiced < _FAINT_VOICING, torch.nan))
    heard, voiced, *rough = read_back(wanted)
    for item, size in enumerate(sizes):
        count, setting = (
            frame_count(size),
            bool(heard[item] if accompanied is None else accompanied),
        )
        for run in runs(voiced[item, : -(-count // STRIDE)] > 0, STRIDE):
            frames, states = slice(STRIDE * run.start, min(STRIDE * run.stop, count)), None
            if rough:
                used = dwelt_on(rough[0][item, run].repeat(STRIDE))
                states = int(used.sum()) + _SPARE_STATES
            samples = slice(frames.start * HOP_SAMPLES, min(frames.stop * HOP_SAMPLES - 1, size))
            yield _Piece(item, frames, samples, setting, states)


def _stretches(fields: Sequence[Tensor], spans: Sequence[tuple[int, int, int]]) -> list[Tensor]:
    """Of each [B, T, ...], a row for each (item, first, stop), padded with zeros."""
    if len(spans) == 1:
        ((row, start, end),) = spans
        return [values[row : row + 1, start:end] for values in fields]
    item, first, stop = sent(spans, fields[0].device).T[..., None]
    place = first + torch.arange(max(b - a for _, a, b in spans), device=first.device)
    past, place = place >= stop, place.clamp(max=fields[0].shape[1] - 1)
    return [
        values[item, place].masked_fill_(past.view(*past.shape, *[1] * (values.ndim - 2)), 0)
        for values in fields
    ]


def _gathered(front: _Front, batch: Sequence[_Piece]) -> _Front:
    samples = [(x.recording, x.samples.start, x.samples.stop) for x in batch]
    frames = [(x.recording, x.frames.start, x.frames.stop) for x in batch]
    coarse = [(item, first // STRIDE, -(-stop // STRIDE)) for item, first, stop in frames]
    return _Front(
        pad(_stretches([front.mid], samples)[0], (0, 1)),
        Levels._make(_stretches(front.levels, frames)),
        Salience._make(_stretches(front.salience, coarse)),
    )


def _decode(
    network: MelodyNetwork,
    front: _Front,
    batch: Sequence[_Piece],
    adapter: NoteAdapter | None,
    compass: Compass | None,
) -> Iterator[tuple[NoteEvidence, Tensor]]:
    mid, levels, salience = _gathered(front, batch)
    lengths = sent([piece.samples.stop - piece.samples.start for piece in batch], mid.device)
    counts = lengths // HOP_SAMPLES + 1
    accompanied = sent([piece.accompanied for piece in batch], mid.device)
    if compass is not None and any(piece.accompanied for piece in batch):
        weighed = within_compass(salience, compass).pitch
        salience = salience._replace(
            pitch=weighed.where(accompanied[:, None, None], salience.pitch)
        )
    frames = network.frames(mid, lengths, levels, salience, accompanied)
    frames, spoken = sung_frames(frames, levels, counts)
    live = within(counts, frames.pitch.shape[1])
    unvoiced = frames.voiced + _MASKED_VOICING * accompanied[:, None] < 0
    pitch = frames.pitch.masked_fill(unvoiced | ~live, torch.nan)
    muted = _RULED_OUT * ((spoken > _SURELY_SPOKEN) & (levels.power >= _SILENCE_DB))
    used = dwelt_on(pitch)
    needed = used.sum(1).max()

    def with_room(states: int) -> Decoded:
        # The chain needs a state even where nothing is sung, and NaN marks it as absent.
        state_pitch = lowest_states(used, max(states, 1))
        chain = network.chain(frames, salience.pitch, state_pitch, counts)
        emphasis = frames.potentials.emphasis
        return decoded(
            Reading.of(chain, state_pitch, frames.traced, emphasis, ONSET_THRESHOLD),
            partial(cues_of, frames.potentials, frames.traced, frames.hidden, muted),
            adapter,
            [_CALIBRATION[piece.accompanied] for piece in batch],
            [needed, spoken, pitch, frames.level],
        )

    room = max(int(needed) if piece.states is None else piece.states for piece in batch)
    results = with_room(room)
    if int(results.beside[0]) > room:
        results = with_room(int(results.beside[0]))
    for piece, evidence, speech, line, level in zip(
        batch, results.pieces, *results.beside[1:], strict=True
    ):
        notes, count = evidence.notes, len(evidence.pitch)
        if adapter is None or not adapter.always_sung:
            middle = np.round((notes.onset + notes.offset) / 2 / HOP).astype(int)
            notes = replace(notes, confidence=(1 - speech.numpy()[middle]) * notes.confidence)
        evidence = evidence._replace(notes=notes, pitch=line[:count])
        yield without_strays(evidence) if piece.accompanied else evidence, level[:count]
