"""A piano roll of a choir, with a colour for each part."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from sbs_torch._values import Beats, Notes
from sbs_torch.io.files import printable
from sbs_torch.io.plots.piano_roll import draw_beats, draw_keys, save_figure

_ROW_SECONDS, _MAX_ROWS = 25, 24
_GAP = 0.003  # of a row, after each note, so that a repeated one shows


def plot_parts(path: Path, parts: Mapping[str, Notes], beats: Beats | None, title: str) -> None:
    """Paler notes are less certain. Parts in unison share their semitone's height."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    pitches = np.concatenate([notes.midi for notes in parts.values()])
    low, high = (int(pitches.min()) - 2, int(pitches.max()) + 2) if len(pitches) else (43, 79)
    duration = max(notes.offset.max(initial=1) for notes in parts.values())
    rows = min(math.ceil(duration / _ROW_SECONDS), _MAX_ROWS)
    span, height = duration / rows, 1 + 4 * rows
    figure = Figure(figsize=(15, height), dpi=100)
    margins = {"left": 0.04, "right": 0.99, "bottom": 0.5 / height, "top": 1 - 0.45 / height}
    column = figure.subplots(rows, squeeze=False, gridspec_kw={**margins, "hspace": 0.1})[:, 0]
    for row, axes in enumerate(column):
        start, end = row * span, (row + 1) * span
        draw_keys(axes, low, high)
        if beats is not None:
            draw_beats(axes, beats, start, end)
        for index, notes in enumerate(parts.values()):
            shown = (notes.offset > start) & (notes.onset < end)
            if shown.any():
                level = notes.midi[shown] + 0.6 * (0.5 - (index + 0.5) / len(parts))
                onset, offset = notes.onset[shown], notes.offset[shown]
                gap = np.minimum(_GAP * span, (offset - onset) / 3)
                bars = axes.hlines(level, onset, offset - gap, f"C{index}", linewidth=4)
                bars.set_alpha(0.35 + 0.65 * notes.confidence[shown])
        axes.set(xlim=(start, end), ylim=(low - 0.5, high + 0.5))
    handles = [Patch(color=f"C{index}", label=name) for index, name in enumerate(parts)]
    column[0].legend(
        handles=handles,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=8,
        frameon=False,
        borderpad=0,
    )
    column[0].set_title(printable(title), loc="left", parse_math=False)
    column[-1].set_xlabel("time (s)")
    save_figure(figure, path)
