"""Notes in free time from a tracked F0, by a semi-Markov model whose potentials are learned."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from sbs_torch._buckets import bucketed
from sbs_torch._transfers import read_back, sent
from sbs_torch._values import Notes
from sbs_torch.features._sound import CHANNELS, SILENT_FRAME
from sbs_torch.models._heard import NoteEvidence
from sbs_torch.models.free_time._adapter import NoteAdapter, Reading
from sbs_torch.models.free_time._notes import decoded, joined_evidence, pieces
from sbs_torch.models.free_time._scorer import FramePotentials, NoteScorer, cues_of
from sbs_torch.ops._lattices import within

_LEAD = 40
_ONSET_THRESHOLD = 0.4


class FreeTimeNetwork(NoteScorer):
    """A dilated convolutional network under a semi-Markov chain of a rest and quarter tones.

    It reads the F0 contour and, where there is audio, the sound, and gives onset, offset and frame
    potentials. Durations and intervals are learned tables.
    """

    def __init__(
        self, *, width: int = 64, dilations: tuple[int, ...] = (1, 2, 4, 8, 16, 2, 1)
    ) -> None:
        super().__init__(CHANNELS, width, dilations)
        self.config = {"width": width, "dilations": list(dilations)}

    def forward(
        self, pitch: Tensor, sound: Tensor | None = None, lengths: Tensor | None = None
    ) -> FramePotentials:
        """From ``pitch`` [B, T] in MIDI, NaN where unvoiced, and ``sound`` [B, T, C] if any."""
        if lengths is None:
            lengths = torch.full(pitch.shape[:1], pitch.shape[1], device=pitch.device)
        sound = pitch.new_zeros(*pitch.shape, CHANNELS) if sound is None else sound
        return self.score(pitch, sound, within(lengths, pitch.shape[1]))[0]

    def transcribe(self, pitch: Tensor, sound: Tensor | None = None) -> Notes:
        """The notes of one recording, from ``pitch`` [T] and ``sound`` [T, C]."""
        return self.evidence([(pitch, sound)])[0].notes

    def onsets(self, pitch: Tensor, sound: Tensor | None = None) -> Tensor:
        """[T]: the probability that a note starts at each frame."""
        return self.evidence([(pitch, sound)])[0].onset

    @torch.no_grad()
    def evidence(
        self,
        recordings: Sequence[tuple[Tensor, Tensor | None]],
        budget: int = 0,
        _adapter: NoteAdapter | None = None,
    ) -> list[NoteEvidence]:
        """Each recording's notes and posterior probabilities, from its pitch and sound.

        They are found in batches of at most ``budget`` frames when padded, or else of one piece.
        The results lie where the pitch does, which may be on the host.
        """
        pitches = read_back(pitch for pitch, _ in recordings)
        cut = _cut(pitches, [sound for _, sound in recordings])
        found: list[list[tuple[slice, NoteEvidence]]] = [[] for _ in recordings]
        for batch in bucketed(cut, lambda piece: len(piece.pitch), budget):
            for piece, evidence in zip(batch, self._decode(batch, _adapter), strict=True):
                found[piece.recording].append((piece.frames, evidence))
        return [
            _beside(given, joined_evidence(parts, pitch))
            for parts, pitch, (given, _) in zip(found, pitches, recordings, strict=True)
        ]

    def _decode(self, batch: Sequence["_Piece"], adapter: NoteAdapter | None) -> list[NoteEvidence]:
        """Each piece follows a silence: the network has learned that none starts on a note."""
        device, pitch = self.duration.device, pad_sequence([piece.pitch for piece in batch], True)
        pitch = sent(pad(pitch, (_LEAD, 0), value=torch.nan), device)
        sound, silence = pitch.new_zeros(*pitch.shape, CHANNELS), sent(SILENT_FRAME, device)
        for item, piece in enumerate(batch):
            if piece.sound is not None:
                sound[item, :_LEAD] = silence
                sound[item, _LEAD : _LEAD + len(piece.sound)] = piece.sound
        lengths = sent([len(piece.pitch) for piece in batch], device)
        potentials, _, hidden = self.score(pitch, sound, within(lengths + _LEAD, pitch.shape[1]))
        heard = FramePotentials._make(part[:, _LEAD:] for part in potentials)
        pitch = pitch[:, _LEAD:]
        states = pad_sequence([piece.state_pitch for piece in batch], True, torch.nan)
        state_pitch = sent(states, device)
        chain = self.chain(heard, state_pitch, lengths)
        reading = Reading.of(chain, state_pitch, pitch, heard.emphasis, _ONSET_THRESHOLD)
        return decoded(reading, partial(cues_of, heard, pitch, hidden[:, _LEAD:]), adapter).pieces


class _Piece(NamedTuple):
    recording: int
    frames: slice
    state_pitch: Tensor
    pitch: Tensor
    sound: Tensor | None


def _cut(pitches: Sequence[Tensor], sounds: Sequence[Tensor | None]) -> list[_Piece]:
    return [
        _Piece(index, frames, state_pitch, pitch[frames], None if sound is None else sound[frames])
        for index, (pitch, sound) in enumerate(zip(pitches, sounds, strict=True))
        for frames, state_pitch in pieces(pitch)
    ]


def _beside(pitch: Tensor, evidence: NoteEvidence) -> NoteEvidence:
    onset, states, state_pitch = (sent(part, pitch.device) for part in evidence[2:5])
    return evidence._replace(pitch=pitch, onset=onset, states=states, state_pitch=state_pitch)
