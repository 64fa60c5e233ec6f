"""A choir's notes, as loosely timed as they are heard, written on one grid."""

import numpy as np

from sbs_torch import Beats, Notes, load_model
from sbs_torch._bars import BarGrid
from sbs_torch.models._batching import on_cpu
from sbs_torch.models.notation.parts import write_parts

GRID = BarGrid(Beats(0.5 + 0.75 * np.arange(12), np.arange(12) % 4 + 1))


def sung(beats, end, midi, rng):
    onset = GRID.seconds(np.array(beats, float)) + rng.uniform(-0.04, 0.04, len(beats))
    offset, midi = np.append(onset[1:], GRID.seconds(end - 0.1)), np.array(midi)
    return Notes(onset, offset, midi.astype(float), midi, np.ones(len(midi)))


def test_ragged_parts_are_written_together_with_their_triplets_and_without_glides():
    rng, upper, lower = (
        np.random.default_rng(0),
        [0, 1, 2, 7 / 3, 8 / 3, 3, 4, 5.5, 6],
        [0, 2, 3, 4, 6],
    )
    parts = [
        sung(upper, 8, [72, 72, 74, 76, 74, 72, 71, 69, 67], rng),
        sung([0, 2, 3, 3.88, 4.03, 6], 8, [48, 53, 48, 54, 55, 43], rng),
        Notes.empty(),
    ]
    top, bass, silent = on_cpu(write_parts(load_model("notation").prior, parts, GRID))
    np.testing.assert_allclose(GRID.position(top.onset), upper, atol=1e-6)
    np.testing.assert_allclose(GRID.position(bass.onset), lower, atol=1e-6)
    np.testing.assert_allclose(GRID.position(bass.offset), [*lower[1:], 8], atol=1e-6)
    assert bass.midi.tolist() == [48, 53, 48, 55, 43]
    assert not len(silent)
