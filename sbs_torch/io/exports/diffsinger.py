"""A row of the ``transcriptions.csv`` that DiffSinger's data tools read."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sbs_torch._values import Notes
from sbs_torch.io.exports.labels import note_name
from sbs_torch.io.tables.kinds import write_table

_CONSONANT = 200  # ms; a shorter gap belongs to the note before, as the next consonant does there
_VOWEL = "a"  # where the score has no words


def write_diffsinger(
    path: Path, notes: Notes, syllables: Sequence[str], name: str, duration: float
) -> None:
    """Notes and rests fill the recording. Each syllable stands as one phoneme."""
    starts, ends = (np.rint(1000 * x).astype(int).tolist() for x in (notes.onset, notes.offset))
    pieces: list[tuple[str, str, int]] = []  # a note, its phoneme if it begins one, and its end
    now, held, wordless = 0, _VOWEL, not any(syllables)
    for start, end, following, midi, syllable in zip(
        starts, ends, [*starts[1:], np.inf], notes.midi, syllables, strict=True
    ):
        if rested := start > now:
            pieces.append(("rest", "SP", start))
        own = "".join(char for char in syllable.removesuffix("-") if char not in ' .,;:!?"')
        held, begins = own or held, own or rested or wordless or not pieces
        now = max(int(following) if following - end < _CONSONANT else end, max(start, now) + 1)
        pieces.append((note_name(int(midi)), held if begins else "", now))
    if (last := round(1000 * duration)) > now:
        pieces.append(("rest", "SP", last))
    names, phonemes, times = zip(*pieces, strict=True)
    edges = np.array([0, *times])
    words = [index for index, phoneme in enumerate(phonemes) if phoneme]

    def seconds(marks: np.ndarray) -> list[str]:
        return [f"{length / 1000:.3f}" for length in np.diff(marks)]

    columns = {
        "name": [name],
        "ph_seq": [phonemes[index] for index in words],
        "ph_dur": seconds(edges[[*words, -1]]),
        "ph_num": ["1"] * len(words),
        "note_seq": list(names),
        "note_dur": seconds(edges),
        "note_slur": ["0" if phoneme else "1" for phoneme in phonemes],
    }
    write_table(path, {key: np.array([" ".join(cells)]) for key, cells in columns.items()})
