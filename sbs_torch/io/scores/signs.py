"""Repeat and jump signs from MusicXML: as playback marks, or else as they are printed."""

import re
from collections.abc import Sequence
from itertools import pairwise
from xml.etree.ElementTree import Element

from sbs_torch.io.scores.repeats import Signs

_JUMP = re.compile(
    r"(?:(?P<capo>d ?c|da capo)|d ?s|dal segno)(?: senza \w+)?(?: al (?P<until>fine|coda))?"
    r"(?: (?:senza|con|e poi) .*)?"
)
_MOST_PASSES = 100


def read_barline(barline: Element, previous: Signs, signs: Signs, following: Signs) -> None:
    """A bar line lies between two bars, and either of them may carry its signs.

    For one in the middle of a bar, ``signs`` are those of the piece before it.
    """
    left, middle = (barline.get("location") == side for side in ("left", "middle"))
    opening = following if middle else signs
    if (repeat := barline.find("repeat")) is not None:
        if repeat.get("direction") == "forward":
            (following if barline.get("location") == "right" else opening).opens_repeat = True
        else:
            closing = previous if left else signs
            times = re.fullmatch(r"0*([1-9][0-9]{0,8})[0-9]*", repeat.get("times", "").strip())
            closing.times = int(times[1]) if times else 2
            closing.repeats_after_jump = repeat.get("after-jump") == "yes"
    for ending in barline.iterfind("ending"):
        if ending.get("type") != "start":
            (previous if left else signs).closes_ending = True
        elif not opening.ending:
            numbers = _passes(ending.get("number", "")) or _passes(ending.text or "")
            after_repeat = (signs if middle else previous).times
            opening.ending = numbers or frozenset({2 if after_repeat else 1})
    if barline.find("segno") is not None:
        target = signs if left else following
        target.segno = target.segno or barline.get("segno", "")
    if barline.find("coda") is not None:
        target = signs if left else following
        target.coda = target.coda or barline.get("coda", "")


def read_direction(element: Element, signs: Signs, landing: Signs) -> None:
    """Read a ``direction`` or ``sound``. ``landing`` is the bar that starts nearest to it."""
    marks = {name: value for sound in element.iter("sound") for name, value in sound.items()}
    words = "".join(word.text or "" for word in element.iter("words"))
    words = " ".join(words.lower().replace(".", " ").strip("()").split())
    if jump := _JUMP.fullmatch(words):
        signs.until = jump["until"] or signs.until
    if marks.keys() & {"dacapo", "dalsegno", "tocoda", "segno", "coda", "fine"}:
        signs.da_capo |= marks.get("dacapo") == "yes"
        signs.fine |= "fine" in marks
        signs.dal_segno = marks.get("dalsegno", signs.dal_segno)
        signs.to_coda = marks.get("tocoda", signs.to_coda)
        landing.segno = marks.get("segno", landing.segno)
        landing.coda = marks.get("coda", landing.coda)
    elif jump and jump["capo"]:
        signs.da_capo = True
    elif jump:
        signs.dal_segno = signs.dal_segno or ""
    elif words == "fine":
        signs.fine = True
    elif re.fullmatch(r"(to|al|alla) coda\W*", words):
        signs.to_coda = signs.to_coda or ""
    elif element.find("direction-type/segno") is not None:
        landing.segno = landing.segno or ""
    elif element.find("direction-type/coda") is not None or words == "coda":
        landing.coda = landing.coda or ""


def pair_codas(bars: Sequence[Signs]) -> None:
    """Without a "To Coda", a coda sign that stands before the jump marks the way out."""
    jumps = [index for index, bar in enumerate(bars) if bar.jumps]
    if jumps and all(bar.to_coda is None for bar in bars):
        for before, bar in pairwise(bars[: jumps[-1] + 1]):
            if bar.coda is not None:
                before.to_coda = ""


def _passes(text: str) -> frozenset[int]:
    """The numbers in ``1, 2`` or ``1.-3.``."""
    spans = re.findall(r"([0-9]{1,3})\.?(?: ?[-–] ?([0-9]{1,3}))?", text[:200])
    return frozenset(
        number
        for first, last in spans
        for number in range(max(int(first), 1), min(int(last or first), _MOST_PASSES) + 1)
    )
