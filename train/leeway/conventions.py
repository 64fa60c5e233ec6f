"""Made-up labellers, who mark the same singing in other ways."""

from dataclasses import replace

import numpy as np

from sbs_torch._values import Notes, selected

_SHORTEST = 0.05  # seconds


def relabelled(notes: Notes, seed: int) -> Notes:
    """By the labeller of this seed. About one in five agrees with the labels as they are."""
    rng = np.random.default_rng(seed)
    joins, absorbs, closes, trims, moves = rng.random(5) < (0.15, 0.15, 0.35, 0.3, 0.35)
    brief, gap, kept, lag = rng.uniform((0.08, 0.1, 0.6, -0.08), (0.15, 0.35, 0.9, 0.06))
    if joins:
        notes = _continuing(notes, np.abs(np.diff(notes.pitch, prepend=0)) < 0.5)
    if absorbs:
        notes = _continuing(notes, notes.offset - notes.onset < brief)
    onset, offset = (notes.onset + moves * lag).clip(min=0), notes.offset
    following = np.append(onset[1:], np.inf)
    if closes:
        offset = np.where(following - offset < gap, following, offset)
    elif trims:
        offset = onset + kept * (offset - onset)
    offset = np.minimum(np.maximum(offset, onset + _SHORTEST), following)
    return selected(replace(notes, onset=onset, offset=offset), offset > onset)


def _continuing(notes: Notes, which: np.ndarray) -> Notes:
    """Those notes become part of the one before them, if it is within a breath."""
    begins = ~which | (notes.onset - np.append(-np.inf, notes.offset[:-1]) > 0.1)
    return replace(selected(notes, begins), offset=notes.offset[np.append(begins[1:], True)])
