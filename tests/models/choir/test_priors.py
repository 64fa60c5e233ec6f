"""The tables that are learned from scores, and their file."""

import mido
import numpy as np
import pytest
import torch
from samples import SAMPLES

from sbs_torch._values import InputError, Score
from sbs_torch.io.weights import BUNDLED, read_weights, write_weights
from sbs_torch.models.choir._counts import fit_priors
from sbs_torch.models.choir._score_lines import score_lines
from sbs_torch.pipelines.choir.priors import load_priors
from sbs_torch.train.choir.chorales import chorale_files, chorales

SAMPLE = SAMPLES / "choir-priors-v1.safetensors"


def score_of(chords, parts, names):
    """A chord on each quarter; ``parts`` gives each of its notes' staff."""
    chords = np.array(chords, float)
    onset = np.repeat(np.arange(len(chords), dtype=float), chords.shape[1])
    part = np.tile(parts, len(chords))
    return Score(chords.ravel(), onset, np.ones_like(onset), part, names, onset < 0)


def test_the_bundled_tables_are_those_of_the_chorales_without_bach10():
    names = {file.stem.removeprefix("bwv") for file in chorale_files()}
    assert len(names) > 330
    assert not names & {"48.3", "62.6", "114.7", "130.6", "197.5", "255", "274", "327", "385"}
    fitted = fit_priors(map(score_lines, chorales().values()))
    torch.testing.assert_close(fitted.state_dict(), load_priors().state_dict())


@pytest.mark.parametrize("path", [None, SAMPLE])
def test_the_tables_know_common_practice(path):
    priors = load_priors(path)
    assert abs(int(priors.interval[0].argmax()) - 12) == 2
    assert priors.interval[3, 24] > priors.interval[0, 24]  # basses leap octaves
    assert int(priors.apart[0, 1].argmax()) - 12 in (3, 4, 5)
    c_major, d_major = 0b10010001, 0b1001000100
    assert priors.chord[c_major] == priors.chord[d_major] == priors.chord.max()
    assert int(priors.value.argmax()) + 1 in (2, 4)


@pytest.mark.parametrize("lines", [1, 2, 3, 6])
def test_any_number_of_parts_gives_whole_distributions(lines):
    chords = 72 - 5 * np.arange(lines) + np.tile([0, 3], 200)[:, None]
    priors = fit_priors([score_lines(score_of(chords, range(lines), ("Voice",) * lines))])
    tables = {**priors.state_dict(), "joint": priors.joint.flatten(1)}
    assert float(tables.pop("change")[0].exp()) == pytest.approx(0.25, abs=0.01)
    for table in tables.values():
        assert table.isfinite().all()
        assert table.logsumexp(-1).abs().max() < 1e-4
    assert priors.interval[0, [9, 15]].exp().tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    assert int(priors.rhythm[3].argmax()) == 3
    if lines > 2:
        assert divmod(int(priors.trio(0, 1, 2).argmax()), 25) == (5, 5)


def test_a_hymn_on_two_staves_is_four_lines_without_its_piano():
    chords = [[72, 64, 60, 48, 84], [67, 67, 59, 55, 83], [72, 64, 60, 48, 84]]
    lines = score_lines(score_of(chords, [0, 0, 1, 1, 2], ("Women", "Men", "Piano")))
    assert lines.pitch[::4].tolist() == [chord[:4] for chord in chords]
    assert lines.voice.tolist() == [0, 1, 2, 3]


def test_an_upbeat_is_the_end_of_its_bar():
    upbeat = next(score for file, score in chorales().items() if file.stem == "bwv269")  # in 3/4
    assert score_lines(upbeat).place[[0, 4, 8]].tolist() == [11, 0, 5]


def test_wrong_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="holds a 'grid' model"):
        load_priors(BUNDLED / "grid.safetensors")
    weights = read_weights(SAMPLE)
    for chord, cause in ((np.zeros(3), "sizes"), (np.full(4096, np.nan), "not finite")):
        write_weights(tmp_path / "bad", weights._replace(arrays=weights.arrays | {"chord": chord}))
        with pytest.raises(InputError, match=cause):
            load_priors(tmp_path / "bad")


def test_training_on_a_users_scores(sbs, tmp_path):
    folder = tmp_path / "scores"
    folder.mkdir()
    command = ("train", "experiment=choir_priors", f"data.root={folder}", f"output={tmp_path}/run")
    assert sbs(*command).status != 0
    track = mido.MidiTrack()
    for note in [67, 74] * 50:
        track += [mido.Message("note_on", note=note), mido.Message("note_off", note=note, time=480)]
    mido.MidiFile(tracks=[track]).save(folder / "fifths.mid")
    assert sbs(*command).status == 0
    assert int(load_priors(tmp_path / "run" / "priors.safetensors").interval[0].argmax()) == 19
