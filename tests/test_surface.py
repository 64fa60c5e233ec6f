"""A program or a command line that worked with an earlier release still does."""

import json

import pytest


@pytest.fixture
def surface(scripts):
    import surface

    return surface


def test_nothing_that_was_released_is_broken(surface):
    promised = json.loads(surface.RECORD.read_text("utf-8"))
    assert {"sbs_torch.ops.HMM.viterbi", "sbs align", "sbs train experiment=grid"} < set(promised)
    assert surface.broken(promised, surface.offered()) == []


@pytest.mark.parametrize(
    ("now", "faults"),
    [
        ("a b= * c=", []),
        ("a= b= c= d= * e=", []),
        ("a b= *", ["c is gone"]),
        ("a d= b= * c=", ["b has moved"]),
        ("a * b= c=", ["b has moved"]),
        ("a b * c=", ["b is now required"]),
        ("a b= * c= d", ["d is now required"]),
    ],
)
def test_each_kind_of_break_is_seen(surface, now, faults):
    promised = {"f": ["a", "b=", "*", "c="], "g": []}
    found = surface.broken(promised, {"f": now.split()})
    assert found == [*(f"f: {fault}" for fault in faults), "g is gone"]
