"""Notes in free time from a semi-Markov model with no trained weights."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from sbs_torch._values import HOP, Notes
from sbs_torch.features._tracker import PitchFrames
from sbs_torch.models.free_time._evidence import Cues, measure_cues
from sbs_torch.models.free_time._notes import joined, path_notes, pieces
from sbs_torch.ops import SemiMarkov

_SHORTEST_NOTE = 5  # frames
_DURATIONS = 20  # frames with a score of their own; longer segments cost nothing more


@dataclass(frozen=True)
class _Weights:
    """Log scores. A note's frame is scored against a rest's, which scores 0."""

    voiced: float = 1.0
    unvoiced: float = 1.5
    noise: float = 1.8
    dip: float = 0.09
    fade: float = 0.07
    fade_free: float = 6.0
    faint: float = 0.1
    faint_free: float = 24.0
    pitch_weight: float = 0.6
    pitch_scale: float = 0.6
    pitch_motion: float = 2.0
    pitch_most: float = 0.94
    centre_share: float = 0.5
    note: float = 7.0
    short: float = 4.0
    rest: float = 1.0
    legato: float = 1.0
    rise: float = 0.16
    rise_most: float = 12.0
    attack: float = 0.55
    attack_most: float = 6.0
    fall: float = 0.16
    roughness: float = 0.24
    start_motion: float = 1.0


class FreeTimeBayes(nn.Module):
    """A semi-Markov chain over a rest and quarter-tone pitches, with potentials set by rule.

    Inside a note F0 is heavy-tailed about the state's pitch. Rests take the frames that are
    unvoiced, noisy or quiet, and a note is cheaper to start where the sound swells or clears, which
    is what parts repeated notes. From F0 alone, only a gap or a dip in pitch can part them.
    """

    def __init__(self) -> None:
        super().__init__()
        self._audio_weights = _Weights()
        self._table_weights = _Weights(
            voiced=0.62,
            unvoiced=6.0,
            pitch_most=1.5,
            centre_share=0.3,
            note=2.6,
            short=2.5,
            legato=1.6,
            start_motion=0.6,
        )

    @torch.no_grad()
    def transcribe(self, frames: PitchFrames) -> Notes:
        """The notes of one recording, from frames [T]. Aperiodicity and power may be ``None``."""
        shapes = [list(part.shape) for part in frames if part is not None]
        if frames.frequency.ndim != 1 or any(shape != shapes[0] for shape in shapes):
            raise ValueError(f"frames must be one recording, each part [T], not {shapes}")
        if not (frames.frequency > 0).any():
            return Notes.empty()
        cues = measure_cues(frames)
        weights = self._table_weights if frames.power is None else self._audio_weights
        parts = []
        for piece, state_pitch in pieces(cues.pitch):
            with_rest = nn.functional.pad(state_pitch, (1, 0), value=math.nan)
            chain = _chain(Cues(*(cue[piece] for cue in cues)), with_rest, weights)
            (states,), (starts,), _ = chain.viterbi()
            mass = chain.marginals().starts[0]
            parts.append((piece, path_notes(states, starts, mass, state_pitch, cues.pitch[piece])))
        notes = joined(parts)
        if frames.power is None:
            return notes
        # A frame's window hears a vowel set in before its centre gets there.
        return replace(notes, onset=notes.onset + HOP, offset=notes.offset + HOP)


def _chain(cues: Cues, state_pitch: Tensor, weights: _Weights) -> SemiMarkov:
    is_note = ~state_pitch.isnan()
    length = torch.arange(1, _DURATIONS + 1, device=state_pitch.device)[:, None]
    brevity = weights.short * (length / _DURATIONS).log()
    duration = torch.where(is_note, brevity.masked_fill(length < _SHORTEST_NOTE, -math.inf), 0)

    transition = torch.where(is_note[:, None] & is_note, -weights.legato, 0.0)
    transition[1:, 0] = -weights.rest
    transition[0, 0] = -math.inf

    start = (
        weights.rise * cues.rise.clamp(-weights.rise_most, weights.rise_most)
        + weights.attack * cues.attack.clamp(0, weights.attack_most)
        + weights.roughness * cues.roughness.clamp(0, 3)
        + weights.start_motion * cues.motion.clamp_max(0.5)
        - weights.note
    )
    end = weights.fall * cues.fall.clamp(-weights.rise_most, weights.rise_most)
    return SemiMarkov(
        _emission(cues, state_pitch, weights)[None],
        duration,
        transition,
        torch.zeros_like(state_pitch),
        start=(start[:, None] * is_note)[None],
        end=(end[:, None] * is_note)[None],
        tail=torch.zeros_like(state_pitch),
    )


def _emission(cues: Cues, state_pitch: Tensor, weights: _Weights) -> Tensor:
    sounding = (
        weights.voiced
        - weights.noise * cues.noise
        - weights.dip * cues.dip
        - weights.fade * (cues.fade - weights.fade_free).clamp_min(0)
        - weights.faint * (cues.faint - weights.faint_free).clamp_min(0)
    )
    pitch = torch.lerp(cues.pitch, cues.centre, weights.centre_share)
    scale = weights.pitch_scale + weights.pitch_motion * cues.motion.clamp_max(1)
    distance = (pitch[:, None] - state_pitch[1:]) / scale[:, None]
    misfit = (weights.pitch_weight * distance.square().log1p()).clamp_max(weights.pitch_most)
    return nn.functional.pad(sounding[:, None] - misfit.nan_to_num(weights.unvoiced), (1, 0))
