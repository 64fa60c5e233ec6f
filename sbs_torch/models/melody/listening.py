"""Whole recordings through the melody network, in bounded memory, to their notes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from sbs_torch._buckets import bucketed
from sbs_torch._values import HOP, selected
from sbs_torch.features._framing import HOP_SAMPLES, frame_count, neighbours
from sbs_torch.features._harmonic_stack import STRIDE, Levels, measure_levels
from sbs_torch.models._heard import NoteEvidence
from sbs_torch.models.free_time._adapter import NoteAdapter, Reading
from sbs_torch.models.free_time._notes import decoded, joined_evidence, runs, state_pitches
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


class Melody(NamedTuple):
    evidence: NoteEvidence
    level: Tensor  # [T] the voice's, in dB of full scale
    accompanied: bool


class _Piece(NamedTuple):
    recording: int
    frames: slice
    mid: Tensor
    levels: Levels
    salience: Salience
    accompanied: bool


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
    """
    pieces = list(_pieces(network, recordings, accompanied, compass))
    counts = [frame_count(audio.shape[1]) for audio in recordings]
    pitches = [recordings[0].new_empty(count) for count in counts]
    levels = [torch.empty_like(pitch) for pitch in pitches]
    found: list[list[tuple[slice, NoteEvidence]]] = [[] for _ in recordings]
    for batch in bucketed(pieces, lambda piece: len(piece.levels.power), budget):
        for piece, (evidence, level) in zip(batch, _decode(network, batch, adapter), strict=True):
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
    gone = torch.from_numpy(stray).to(evidence.pitch.device)
    return evidence._replace(
        notes=selected(notes, kept),
        pitch=evidence.pitch.masked_fill(gone, torch.nan),
        onset=evidence.onset.masked_fill(gone, 0),
        states=evidence.states.masked_fill(gone[:, None], 0),
    )


def _pieces(
    network: MelodyNetwork,
    recordings: Sequence[Tensor],
    accompanied: bool | None,
    compass: Compass | None,
) -> Iterator[_Piece]:
    sizes = [audio.shape[1] for audio in recordings]
    channels, longest = max(len(audio) for audio in recordings), max(*sizes, 1)
    audio = recordings[0][None]
    if len(recordings) > 1 or not sizes[0]:
        audio = torch.stack(
            [pad(x, (0, longest - x.shape[1], 0, channels - len(x))) for x in recordings]
        )
    lengths = torch.tensor(sizes, device=audio.device)
    levels = measure_levels(audio[:, 0], lengths)
    salience = network.salience(audio, lengths, levels, quickest_type(audio.device))
    heard = has_accompaniment(salience, levels).tolist()
    settings = heard if accompanied is None else [accompanied] * len(sizes)
    for item, size in enumerate(sizes):
        count, own = frame_count(size), Salience._make(part[item] for part in salience)
        if compass is not None and settings[item]:
            own = within_compass(own, compass)
        for run in runs(own.voiced[: -(-count // STRIDE)] > 0, STRIDE):
            frames = slice(STRIDE * run.start, min(STRIDE * run.stop, count))
            yield _Piece(
                item,
                frames,
                audio[item, 0, :size][frames.start * HOP_SAMPLES : frames.stop * HOP_SAMPLES - 1],
                Levels._make(part[item, frames] for part in levels),
                Salience._make(part[run] for part in own),
                settings[item],
            )


def _decode(
    network: MelodyNetwork, batch: Sequence[_Piece], adapter: NoteAdapter | None
) -> Iterator[tuple[NoteEvidence, Tensor]]:
    def stacked(columns: Iterator[tuple[Tensor, ...]]) -> Iterator[Tensor]:
        return (pad_sequence(list(column), True) for column in columns)

    mid = pad(pad_sequence([piece.mid for piece in batch], True), (0, 1))
    lengths = torch.tensor([len(piece.mid) for piece in batch], device=mid.device)
    counts = lengths // HOP_SAMPLES + 1
    levels = Levels._make(stacked(zip(*(piece.levels for piece in batch), strict=True)))
    salience = Salience._make(stacked(zip(*(piece.salience for piece in batch), strict=True)))
    accompanied = torch.tensor([piece.accompanied for piece in batch], device=mid.device)
    frames = network.frames(mid, lengths, levels, salience, accompanied)
    frames, spoken = sung_frames(frames, levels, counts)
    live = within(counts, frames.pitch.shape[1])
    unvoiced = frames.voiced + _MASKED_VOICING * accompanied[:, None] < 0
    pitch = frames.pitch.masked_fill(unvoiced | ~live, torch.nan)
    # The chain needs a state even where nothing is sung, and NaN marks it as absent.
    states = [pad(state_pitches(row), (0, 1), value=torch.nan) for row in pitch]
    state_pitch = pad_sequence(states, True, torch.nan)
    chain = network.chain(frames, salience.pitch, state_pitch, counts)
    muted = _RULED_OUT * ((spoken > _SURELY_SPOKEN) & (levels.power >= _SILENCE_DB))
    results = decoded(
        Reading.of(chain, state_pitch, frames.traced, frames.potentials.emphasis, ONSET_THRESHOLD),
        cues_of(frames.potentials, frames.traced, frames.hidden, muted),
        adapter,
        [_CALIBRATION[piece.accompanied] for piece in batch],
    )
    for item, evidence in enumerate(results):
        notes, own = evidence.notes, (item, slice(len(evidence.pitch)))
        if adapter is None or not adapter.always_sung:
            middle = np.round((notes.onset + notes.offset) / 2 / HOP).astype(int)
            sung = 1 - spoken[item].cpu().numpy()[middle]
            notes = replace(notes, confidence=sung * notes.confidence)
        evidence = evidence._replace(notes=notes, pitch=pitch[own])
        yield without_strays(evidence) if batch[item].accompanied else evidence, frames.level[own]
