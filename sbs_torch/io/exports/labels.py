"""Notes as labelled stretches of time, for Praat and Audacity."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from sbs_torch._values import Notes
from sbs_torch.io.files import atomic_path, printable

_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")

_Label = tuple[float, float, str]


def write_audacity(path: Path, notes: Notes) -> None:
    _write(path, [f"{start:.6f}\t{end:.6f}\t{name}" for start, end, name in _labels(notes)])


def write_textgrid(path: Path, parts: Mapping[str, Notes], duration: float) -> None:
    """Write Praat's long text format, with an interval tier for each part."""
    duration = round(max(duration, *(n.offset.max(initial=0.01) for n in parts.values())), 6)
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', ""]
    lines += [*_extent(0, duration, 0), "tiers? <exists>", f"size = {len(parts)}", "item []:"]
    for number, (name, notes) in enumerate(parts.items(), 1):
        intervals = list(_tiled(_labels(notes), duration))
        quoted = printable(name).replace('"', '""')
        lines += [
            f"    item [{number}]:",
            '        class = "IntervalTier"',
            f'        name = "{quoted}"',
            *_extent(0, duration, 8),
            f"        intervals: size = {len(intervals)}",
        ]
        for index, (start, end, text) in enumerate(intervals, 1):
            lines += [f"        intervals [{index}]:", *_extent(start, end, 12)]
            lines.append(f'            text = "{text}"')
    _write(path, lines)


def _labels(notes: Notes) -> list[_Label]:
    """The written notes' names, at times rounded as they will be printed."""
    rows = zip(notes.onset.tolist(), notes.offset.tolist(), map(int, notes.midi), strict=True)
    return [(round(on, 6), round(off, 6), f"{_NAMES[m % 12]}{m // 12 - 1}") for on, off, m in rows]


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
