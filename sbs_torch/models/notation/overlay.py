"""The grid network's melody, put right wherever the singing leaves no doubt.

With only an F0 table, that network reads loose singing better than onsets can. But it knows no
triplets, and may overrule a note that was sung in tune.
"""

import numpy as np

from sbs_torch._bars import TICKS, BarGrid
from sbs_torch._values import Notes
from sbs_torch.models.notation.melody import Written, among_plain

_SURE = 0.9
_SIXTEENTH = TICKS // 4


def overlaid(base: Notes, written: Written, grid: BarGrid) -> Written:
    """``base``, but for the plain passages and the finer rhythms that ``written`` is sure of."""
    if not len(base) or not len(written.start):
        return written
    start, end = (
        np.rint(4 * grid.position(t)).astype(int) * _SIXTEENTH for t in (base.onset, base.offset)
    )
    own = Written(start, end, base.pitch, base.midi, base.confidence, np.zeros(len(base), bool))
    both = Written(*map(np.concatenate, zip(own, written, strict=True)))
    tick = np.arange(both.start.min(), both.end.max())
    below, above = _note_at(own, tick), _note_at(written, tick)
    sure = written.confidence > _SURE
    finer = written.start[(written.start % _SIXTEENTH > 0) & sure] // TICKS
    on_sixteenths = (written.start % _SIXTEENTH == 0) & (written.end % _SIXTEENTH == 0)
    plain = written.plain & among_plain(written.plain) & sure & on_sixteenths
    kept = np.append(plain, False)[above] | np.isin(tick // TICKS, finer)
    # A note that reaches into a beat that is kept is kept whole.
    kept |= np.isin(above, above[kept & (above >= 0)]) & on_sixteenths[above]
    # So is the silence just before it, in which the network may let the note start early.
    kept[:-_SIXTEENTH] |= kept[_SIXTEENTH:] & (above[:-_SIXTEENTH] < 0)
    note = np.where(kept, np.where(above >= 0, above + len(base), -1), below)
    edge = np.flatnonzero(np.diff(note, prepend=-2))
    index = note[edge]
    # What is left of a note on the pitch of the one before is that note's tail.
    tail = (tick[edge] > both.start[index]) & (both.midi[index] == both.midi[np.roll(index, 1)])
    edge = edge[~(tail & (index >= 0) & (np.roll(index, 1) >= 0) & (edge > 0))]
    ends = np.append(tick[edge[1:]], tick[-1] + 1)[note[edge] >= 0]
    edge = edge[note[edge] >= 0]
    # A sixteenth's gap is a consonant or a breath, not a rest.
    ends[:-1] = np.where(tick[edge[1:]] - ends[:-1] <= _SIXTEENTH, tick[edge[1:]], ends[:-1])
    return Written(tick[edge], ends, *(x[note[edge]] for x in both[2:]))


def _note_at(notes: Written, tick: np.ndarray) -> np.ndarray:
    index = np.searchsorted(notes.start, tick, "right") - 1
    return np.where(tick < notes.end[index], index, -1)
