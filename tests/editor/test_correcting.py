"""A correction is a constraint: the chain mends what is free, and nothing else."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from sbs_torch import InputError
from sbs_torch.editor.edits import edited
from sbs_torch.models._heard import KeptChain
from sbs_torch.models.free_time._clamped import clamped_chain
from sbs_torch.ops import SemiMarkov
from sbs_torch.pipelines.correct.corrector import Corrector
from sbs_torch.pipelines.correct.draft import overlap


@pytest.fixture
def corrector(opened):
    return opened.corrector


def tune(draft):
    return [note.midi for note in draft.notes]


def test_a_stretch_between_two_notes_is_the_whole_chain_with_them_clamped():
    """The oracle is the whole chain's probability of each path, given its clamped frames."""
    generator = torch.Generator().manual_seed(0)
    emission, start, end = torch.randn(3, 1, 14, 3, generator=generator)
    duration, moves = torch.randn(2, 3, 3, generator=generator)
    whole = SemiMarkov(emission, duration, moves, start=start, end=end, tail=torch.zeros(3))
    kept = KeptChain(whole._lattice, torch.tensor([60.0, 62.0]), *torch.zeros(2, 14), 0.5)
    stretch = clamped_chain(kept, slice(4, 10), 62.2, 59.9, torch.ones(6, dtype=torch.bool))

    def joint(states, starts):
        before, after, first = torch.full((1, 4), 2), torch.full((1, 4), 1), torch.eye(1, 4) > 0
        return whole.log_prob(
            (torch.cat([before, states, after], 1), torch.cat([first, starts, first], 1))
        )

    paths = [stretch.sample(generator=generator)[:2] for _ in range(20)]
    ratios = torch.cat([joint(*path) - stretch.log_prob(path) for path in paths])
    assert len({str(path) for path in paths}) > 4
    assert ratios.std() < 1e-4


def test_one_fix_mends_its_neighbours(opened, corrector):
    """Three notes have been taken for one. Its end is put right, and the other two are found."""
    first, second, _, fourth, *rest = corrector.fresh.notes
    merged = second._replace(offset=fourth.offset)
    wrong = replace(corrector.fresh, notes=(first, merged, *rest))
    assert tune(Corrector(opened.result, mend=False).put(wrong, [merged], [second])) == [
        *(60, 62, 67, 64)
    ]
    mended = corrector.put(wrong, [merged], [second])
    assert tune(mended) == [60, 62, 64, 65, 67, 64]
    assert [note.onset for note in mended.notes] == pytest.approx(0.5 + np.arange(6) / 2, abs=0.04)
    assert [note.corrected for note in mended.notes] == [False, True, *[False] * 4]
    assert (mended.notes[0], *mended.notes[4:]) == (first, *rest)


def test_what_is_shortened_or_deleted_does_not_come_back(corrector):
    notes = corrector.fresh.notes
    draft = corrector.delete(corrector.fresh, notes[2].span)
    draft = corrector.put(draft, [notes[1]], [notes[1]._replace(offset=notes[1].middle)])
    assert tune(draft) == tune(corrector.refresh(draft, (0, 9))) == [60, 62, 65, 67, 64]
    assert corrector.release(draft, (0, 9)) == corrector.fresh


def test_a_new_or_moved_note_takes_the_pitch_that_is_sung(corrector):
    note = corrector.fresh.notes[2]
    drawn = corrector.add(corrector.delete(corrector.fresh, note.span), note.span, 64.3)
    assert drawn.notes[2].pitch == pytest.approx(64, abs=0.08)
    assert not drawn.rests
    high = corrector.put(drawn, [drawn.notes[2]], [note._replace(pitch=76.3, midi=76)])
    assert corrector.transpose(high, note.span, 1).notes[2][2:4] == (77.3, 77)
    assert corrector.transpose(high, note.span, -12).notes[2] == drawn.notes[2]
    halves = corrector.split(high, note.span, note.middle).notes[2:4]
    assert [half.pitch for half in halves] == pytest.approx([76.3, 76.3], abs=0.15)


def test_a_split_with_no_place_falls_on_the_onset_that_was_heard(corrector):
    first, second, third, *_ = corrector.fresh.notes
    joined = corrector.join(corrector.fresh, (first.onset, third.offset))
    joined = corrector.put(joined, joined.notes[:1], [first._replace(offset=second.middle)])
    assert corrector.split(joined, first.span).notes[1].onset == pytest.approx(1, abs=0.04)


def test_accepting_checks_no_note_and_no_long_silence_that_was_passed_over(corrector):
    notes, draft = corrector.fresh.notes, corrector.fresh
    for index in (0, 1, 3):
        draft = corrector.accept(draft, notes[index].span)
    assert draft.checked == ((notes[0].onset, notes[1].offset), notes[3].span)
    draft = corrector.delete(corrector.fresh, (notes[1].onset, notes[4].offset))
    draft = corrector.accept(corrector.accept(draft, notes[0].span), notes[5].span)
    assert draft.checked == (notes[0].span, notes[5].span)


TIMES = st.integers(-10, 420).map(lambda frame: frame / 100 + 0.003 * (frame % 3 == 0))
EDITS = st.tuples(
    st.sampled_from(
        ["put", "put", "add", "delete", "split", "join", "transpose", "check", "accept"]
    ),
    TIMES,
    st.sampled_from([0.05, 0.3, 0.6, 1.1]),
    st.sampled_from([-0.3, -0.07, 0.04, 0.2]),
)


@settings(max_examples=25)
@given(st.lists(EDITS, min_size=6, max_size=10))
def test_what_is_set_or_accepted_never_moves(opened, edits):
    draft = opened.corrector.fresh
    for kind, start, length, shift in edits:
        chosen = draft.within(span := (start, start + length))
        rows = [[note.onset + shift, note.offset + shift / 2, 61.2, 61] for note in chosen]
        edit = {"kind": kind, "span": list(span), "notes": rows, "semitones": 2}
        try:
            after = edited(opened.corrector, draft, edit)
        except InputError:
            continue
        if kind == "join" and len(chosen) == 1:
            chosen = [note for note in draft.notes if note >= chosen[0]][:2]
        assert draft.held - set(() if kind == "add" else chosen) <= set(after.notes)
        free = [note for note in after.notes if note not in after.held]
        assert not any(overlap(n.span, x) for n in free for x in (*after.rests, *after.checked))
        assert {n for n in after.held if not n.corrected} <= set(draft.notes)
        assert all(first.offset <= second.onset + 1e-5 for first, second in pairwise(after.notes))
        assert all(0 <= note.onset < note.offset for note in after.notes)
        for note in after.notes:
            inside = [x for x in after.checked if overlap(note.span, x)]
            assert all(a <= note.onset and note.offset <= b for a, b in inside)
        draft = after


def test_the_simulated_labeller_counts_each_edit(scripts, corrector):
    from benchmarks.edit import Labeller

    a, b, c, d, e, _ = corrector.fresh.notes
    wanted = a._replace(pitch=61), b._replace(offset=c.offset, pitch=62), d, e
    labeller = Labeller(corrector)
    labeller.correct(replace(corrector.fresh, notes=wanted).as_notes())
    assert labeller.edits["join"] == labeller.edits["delete"] == 1
    assert [note.pitch for note in labeller.draft.notes] == pytest.approx([61, 62, 65, 67], abs=0.5)
    assert labeller.edits.total() <= 4
