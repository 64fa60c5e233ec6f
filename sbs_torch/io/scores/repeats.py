"""The order in which bars are played: repeats, endings, da capo, dal segno and codas."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from sbs_torch._values import InputError
from sbs_torch.io.scores.draft import MAX_BARS, check_count


@dataclass
class Signs:
    """One bar's signs. Signs that are jumped to stand at its start, and the others at its end.

    Segnos and codas go by name, which is empty where the file gives none.
    """

    opens_repeat: bool = False
    times: int = 0  # how often the passage is played, if a repeat closes here
    repeats_after_jump: bool = False
    ending: frozenset[int] | None = None  # the passes of the ending that starts here
    closes_ending: bool = False
    segno: str | None = None
    coda: str | None = None
    da_capo: bool = False
    dal_segno: str | None = None
    to_coda: str | None = None
    fine: bool = False
    until: str = ""  # "fine" or "coda", if the jump says which

    @property
    def jumps(self) -> bool:
        return self.da_capo or self.dal_segno is not None


@dataclass(eq=False)
class _Repeat:
    start: int
    passes: int
    first_exit: int  # its closing bar, or the first bar of its endings
    last: int
    after_jump: bool = False
    turns: set[int] = field(default_factory=set)  # bars that lead back to the start
    endings: dict[int, frozenset[int]] = field(default_factory=dict)  # by bar


def playing_order(path: Path, bars: Sequence[Signs]) -> list[int]:
    """Bar indices. After a jump back, repeats are not taken again and last endings are."""
    repeats = _repeats(bars)
    segnos = [index for index, bar in enumerate(bars) if bar.segno is not None]
    codas = [index for index, bar in enumerate(bars) if bar.coda is not None]
    check_count(path, len(segnos) + len(codas), 1000, "segno and coda signs")
    order: list[int] = []
    passes: dict[_Repeat, int] = {}
    taken: set[int] = set()
    jump = -1  # the bar of the D.C. or D.S. being followed
    index = steps = 0
    while index < len(bars):
        steps += 1
        check_count(path, steps, MAX_BARS, "bars once its repeats are unfolded")
        bar, repeat, following = bars[index], repeats.get(index), index + 1
        played, again = True, False
        if repeat:
            spent = repeat.first_exit <= jump and not repeat.after_jump
            current = repeat.passes if spent else passes.get(repeat, 1)
            played = not repeat.endings or current in repeat.endings[index]
            again = played and index in repeat.turns and current < repeat.passes
            if again:
                passes[repeat], following = current + 1, repeat.start
            elif index == repeat.last:
                passes.pop(repeat, None)
        if played:
            order.append(index)
        if played and not again:
            returning = index <= jump
            if returning and bar.fine and bars[jump].until != "coda":
                following = jump + 1  # the end, unless another movement follows
            elif returning and bar.to_coda is not None and bars[jump].until != "fine":
                later = codas[bisect_right(codas, jump) :]
                named = [i for i in later if bars[i].coda == bar.to_coda]
                following = (named or later or [jump + 1])[0]
            elif bar.jumps and index not in taken:
                taken.add(index)
                passes.clear()
                jump, following = index, _jump_target(path, bars, segnos, index)
        index = following
    return order


def _jump_target(path: Path, bars: Sequence[Signs], segnos: list[int], index: int) -> int:
    if (name := bars[index].dal_segno) is None:
        return 0
    earlier = segnos[: bisect_right(segnos, index)]
    if not earlier:
        raise InputError(f"{path}: there is a D.S. but no segno before it; add the sign")
    return ([i for i in earlier if bars[i].segno == name] or earlier)[-1]


def _repeats(bars: Sequence[Signs]) -> dict[int, _Repeat]:
    """The repeat that each closing bar, and each bar of an ending, belongs to.

    A repeat that was never opened goes back to the end of the one before, or to the beginning.
    """
    groups = {group[0]: group for group in _ending_groups(bars)}
    repeats: dict[int, _Repeat] = {}
    opened: list[int] = []
    floor = 0
    for index, bar in enumerate(bars):
        if bar.opens_repeat:
            opened.append(index)
        if index in groups:
            repeat = _with_endings(bars, groups[index], opened.pop() if opened else floor)
            repeats.update(dict.fromkeys(repeat.endings, repeat))
            floor = repeat.last + 1
        elif bar.times and index not in repeats:
            start = opened.pop() if opened else floor
            repeats[index] = _Repeat(
                start, bar.times, index, index, bar.repeats_after_jump, {index}
            )
            floor = index + 1
    return repeats


def _ending_groups(bars: Sequence[Signs]) -> list[list[int]]:
    """For each set of endings, the bars where they start and then the bar after the last."""
    groups: list[list[int]] = []
    seen: set[int] = set()
    for index, bar in enumerate(bars):
        if bar.ending and 1 in bar.ending:
            groups.append([index])
            seen = set(bar.ending)
        elif bar.ending and groups and not seen & bar.ending:
            groups[-1].append(index)
            seen |= bar.ending
    for group, following in pairwise([*groups, [len(bars)]]):
        last = stop = group[-1]
        for index in range(last, following[0]):
            # The last of several endings runs on into the music, where a new repeat may open.
            if len(group) > 1 and bars[index].opens_repeat:
                stop = last if index > last else last - 1
                break
            if bars[index].times or (bars[index].closes_ending and len(group) > 1):
                stop = index
                break
        group.append(stop + 1)
    return groups


def _with_endings(bars: Sequence[Signs], edges: list[int], start: int) -> _Repeat:
    repeat = _Repeat(start, 1, edges[0], edges[-1] - 1)
    for first, stop in pairwise(edges):
        numbers, span = bars[first].ending or frozenset(), range(first, stop)
        repeat.endings.update(dict.fromkeys(span, numbers))
        turns = {index for index in span if bars[index].times}
        if not turns and first != edges[-2] and not any(bars[index].jumps for index in span):
            turns = {stop - 1}  # an ending with another after it implies the repeat sign
        repeat.turns |= turns
        repeat.after_jump |= any(bars[index].repeats_after_jump for index in span)
        repeat.passes = max(repeat.passes, max(numbers) + bool(turns))
    return repeat
