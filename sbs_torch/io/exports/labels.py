"""Notes as labelled stretches of time, for Praat and Audacity."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from sbs_torch._values import Notes
from sbs_torch.io.files import atomic_path, printable

_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")

_Label = tuple[float, float, str]


def write_audacity(path: Path, notes: Notes) -> None:
    _write(path, [f"{start:.6f}\t{end:.6f}\t{name}" for start, end, name in _labels(notes)])


def write_textgrid(
    path: Path,
    parts: Mapping[str, Notes],
    duration: float,
    more: Mapping[str, list[_Label]] | None = None,
) -> None:
    """Write Praat's long text format, with an interval tier for each part, and any ``more``."""
    tiers = {**{name: _labels(notes) for name, notes in parts.items()}, **(more or {})}
    duration = round(max(duration, *(n.offset.max(initial=0.01) for n in parts.values())), 6)
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', ""]
    lines += [*_extent(0, duration, 0), "tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, labels) in enumerate(tiers.items(), 1):
        intervals = list(_tiled(labels, duration))
        lines += [
            f"    item [{number}]:",
            '        class = "IntervalTier"',
            f"        name = {_quoted(name)}",
            *_extent(0, duration, 8),
            f"        intervals: size = {len(intervals)}",
        ]
        for index, (start, end, text) in enumerate(intervals, 1):
            lines += [f"        intervals [{index}]:", *_extent(start, end, 12)]
            lines.append(f"            text = {_quoted(text)}")
    _write(path, lines)


def word_tiers(notes: Notes, syllables: Sequence[str]) -> dict[str, list[_Label]]:
    """Syllables, each over all of its notes, and words."""
    sung: list[_Label] = []
    words: list[_Label] = []
    for (start, end, _), text in zip(_labels(notes), syllables, strict=True):
        if text and words and words[-1][2].endswith("-"):
            words[-1] = words[-1][0], end, words[-1][2][:-1] + text
        elif text:
            words.append((start, end, text))
        if text:
            sung.append((start, end, text))
        elif sung:
            sung[-1], words[-1] = ((tier[-1][0], end, tier[-1][2]) for tier in (sung, words))
    return {"syllables": sung, "words": words}


def note_name(midi: int) -> str:
    return f"{_NAMES[midi % 12]}{midi // 12 - 1}"


def _quoted(text: str) -> str:
    return '"{}"'.format(printable(text).replace('"', '""'))


def _labels(notes: Notes) -> list[_Label]:
    """The written notes' names, at times rounded as they will be printed."""
    rows = zip(notes.onset.tolist(), notes.offset.tolist(), map(int, notes.midi), strict=True)
    return [(round(on, 6), round(off, 6), note_name(m)) for on, off, m in rows]


def _tiled(labels: list[_Label], duration: float) -> Iterator[_Label]:
    """A tier has no gaps, overlaps or empty intervals, so a note ends where the next starts."""
    now = 0.0
    for index, (start, end, text) in enumerate(labels, 1):
        end = min(end, labels[index][0] if index < len(labels) else duration)
        if end > (start := max(start, now)):
            if start > now:
                yield now, start, ""
            yield start, end, text
            now = end
    if now < duration:
        yield now, duration, ""


def _extent(start: float, end: float, indent: int) -> list[str]:
    return [f"{' ' * indent}xmin = {start:.6f}", f"{' ' * indent}xmax = {end:.6f}"]


def _write(path: Path, lines: list[str]) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes("".join(line + "\n" for line in lines).encode())
