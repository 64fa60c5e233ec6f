"""The fixed division of a data folder into training, validation and test recordings."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple


class Split(NamedTuple):
    train: list[str]
    validation: list[str]
    test: list[str]


def split_recordings(names: Iterable[str], singers: Mapping[str, str]) -> Split:
    """Deal singers five, one and two in eight; a recording with no singer counts as its own.

    The order of dealing is a hash of the name, so it depends on neither a seed nor the file system.
    """
    groups: dict[str, list[str]] = {}
    for name in sorted(names):
        groups.setdefault(singers.get(name, name), []).append(name)
    split = Split([], [], [])
    hands = [split.train, split.validation, split.test] + [split.train] * 3
    hands += [split.test, split.train]
    order = sorted(groups, key=lambda group: hashlib.sha256(group.encode()).digest())
    for turn, group in enumerate(order):
        hands[turn % len(hands)].extend(groups[group])
    return Split(*(sorted(hand) for hand in split))
