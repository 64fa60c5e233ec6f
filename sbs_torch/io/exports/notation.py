"""The choices of a copyist: clef and spelling."""

from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np

from sbs_torch.io.exports.rhythm import Span

_CLEFS = {
    "soprano": "treble",
    "mezzo": "treble",
    "alto": "treble",
    "tenor": "treble8vb",
    "baritone": "bass",
    "bass": "bass",
}


def clef_for(name: str, voice: Sequence[Span]) -> str:
    """The clef that a choir's part is used to, or else the one that suits the range."""
    middle = np.median([span.midi for span in voice if span.midi is not None] or [60])
    by_range = "treble" if middle >= 62 else "treble8vb" if middle >= 54 else "bass"
    return _CLEFS.get(name.casefold().rstrip("0123456789 _"), by_range)


def spell(midi: int, sharps: int, neighbours: Sequence[int] = ()) -> tuple[str, int, int]:
    """Letter, alteration and octave: the spelling nearest the key on the line of fifths.

    Where two are about as near, as D♯ and E♭ are to C major, the first of ``neighbours`` that is a
    semitone away gets another letter: D♯ goes to E, and E♭ to D.
    """
    step = next((other - midi for other in neighbours if abs(other - midi) == 1), 0)
    if step < 0 and (7 * midi - sharps) % 12 == 8 and set(neighbours) != {midi - 1}:
        step = 0  # the minor key's leading note, unless it only decorates the note below
    # Counted from C; the limits rule out double accidentals.
    lowest = min(max(sharps - 3 + step, -8), 1)
    fifths = (7 * midi - lowest) % 12 + lowest
    alteration, letter = divmod(fifths + 1, 7)
    return "FCGDAEB"[letter], alteration, (midi - alteration) // 12 - 1


def spellings(
    voice: Sequence[Span], sharps_at: Callable[[int], int]
) -> dict[Span, tuple[str, int, int]]:
    """Each note spelled in its key, by where the line goes next or else by where it came from."""
    runs = [(midi, list(run)) for midi, run in groupby(voice, lambda s: s.midi) if midi is not None]
    spelled = {}
    for index, (midi, run) in enumerate(runs):
        beside = [runs[i][0] for i in (index + 1, index - 1) if 0 <= i < len(runs)]
        spelled.update({span: spell(midi, sharps_at(span.start), beside) for span in run})
    return spelled
