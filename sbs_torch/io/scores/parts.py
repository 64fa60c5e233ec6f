"""Choosing a part of a score, or one voice of a part that holds several."""

import re
from collections.abc import Sequence
from pathlib import Path

from sbs_torch._values import InputError
from sbs_torch.io.scores.draft import Note, Part
from sbs_torch.io.scores.staves import is_shared, shared_share, staves, upper_and_lower
from sbs_torch.io.scores.words import with_words_of, worded

_VOICE = re.compile(
    r"\b(voices?|vocals?|vox|voix|voce|voz|singer|(sing)?stimme|gesang|chant|canto|melod(y|ie|ia))\b"
)
_CHOIR_VOICE = re.compile(r"\b(soprano?|mezzo|(contr)?alto?|(counter)?t[eé]nore?|baritone?)\b")
_BASS = re.compile(r"\bbass[eo]?\b")
_NOT_THE_SINGER = re.compile(
    r"sax|flute|clarinet|recorder|trombone|horn|viol|guitar|piano|organ|synth|backing|background"
    r"|klavier|orgel|cembalo|harp|keyboard|continuo"
)
_SPELLINGS = {
    "soprano": r"sop(ran[oie]?s?)?",
    "alto": r"(contr)?alt([oie]s?)?",
    "tenor": r"t[eé]n(or(s|e|i|es)?)?",
    "baritone": r"bar[iy]ton[eo]?s?",
    "bass": r"bass?([oie]|es)?|bajos?",
}
_GROUPS = {"women": "sa", "ladies": "sa", "frauen": "sa", "men": "tb", "männer": "tb"}
_INITIALS = {"s": "soprano", "a": "alto", "t": "tenor", "b": "bass"}
_FEW_WORDS, _MANY_SYLLABLES = 0.2, 8  # the first is a share of a part's onsets


def named_part(path: Path, parts: list[Part], choice: str | int) -> Part:
    """By its name or number; or a line of one, as ``alto`` or as ``1.2``."""
    wanted = " ".join(str(choice).split()).casefold()
    named = [part for part in parts if part.name.casefold() == wanted]
    if re.fullmatch(r"[0-9]{1,9}", wanted) and 1 <= int(wanted) <= len(parts):
        named = [parts[int(wanted) - 1]]
    if len(named) == 1:
        return _with_the_choirs_words(named[0], parts) if _voices(named[0].name) else named[0]
    lines, voice = _lines(parts), _voices(wanted)
    found = [key for key, (own, _) in lines.items() if key == wanted or voice == [own]]
    if not named and len(found) == 1:
        return _with_the_choirs_words(lines[found[0]][1], parts)
    cause = "several parts are named" if named or found else "there is no part"
    raise InputError(f"{path}: {cause} {choice!r}; give --part one of {_listed(parts)}")


def sung_part(path: Path, parts: list[Part]) -> Part:
    """The one that is evidently sung. A word or two in an accompaniment is no sign of that."""

    def called(pattern: re.Pattern[str]) -> list[Part]:
        return [part for part in parts if pattern.search(_plain(part)) and not _is_played(part)]

    # "Bass" is a voice only beside another choir voice.
    choir = called(_CHOIR_VOICE) and called(_CHOIR_VOICE) + called(_BASS)
    voices = called(_VOICE) + choir
    syllables = {part: count for part in parts if (count := len(worded(part.notes)))}
    full = [
        part
        for part, count in syllables.items()
        if part in voices or count >= _FEW_WORDS * len({note.onset for note in part.notes})
    ]
    sung = [part for part in full if not _is_played(part)]
    if len(choir) > 1 and any(part in choir for part in sung):
        sung = choir  # a hymn prints its words under one voice for all
    lead = [part for part in full if syllables[part] >= _MANY_SYLLABLES]
    for candidates in (sung, lead, voices, full, list(syllables), parts):
        if len(set(candidates)) == 1:
            return candidates[0]
        if candidates:
            break
    raise InputError(
        f"{path}: it is not evident which part is sung; give --part one of {_listed(parts)}"
    )


def choir_lines(path: Path, parts: list[Part], names: Sequence[str] = ()) -> list[Part]:
    """The lines called ``names``, or else all that are sung, with shared staves parted."""
    if names:
        return [named_part(path, parts, name) for name in names]
    unplayed = [part for part in parts if not _is_played(part)]
    voices = [
        part
        for part in unplayed
        if _voices(part.name) or _VOICE.search(_plain(part)) or len(worded(part.notes)) > 1
    ]
    for candidates in (voices, unplayed, parts):
        found, lines = _lines(candidates), []
        for number, part in enumerate(candidates, 1):
            own = [pair for key, pair in found.items() if key.startswith(f"{number}.")]
            single = len(own) == 1 or own[0][1].notes == part.notes  # or it only divides at times
            lines += [part] if single else [line for _, line in own]
        if len(lines) > 1:
            break
    return lines


def _plain(part: Part) -> str:
    return re.sub(r"[\d_]", " ", part.name.casefold())


def _is_played(part: Part) -> bool:
    return _NOT_THE_SINGER.search(_plain(part)) is not None


def _voices(name: str) -> list[str]:
    """The choir's voices that a name lists, as in ``Soprano/Alto``, ``T. B.`` and ``Women``."""
    if _NOT_THE_SINGER.search(name.casefold()):
        return []
    words = [_GROUPS.get(word, word) for word in re.findall(r"[^\W\d_]+", name.casefold())]
    spelled = [v for word in words for v, form in _SPELLINGS.items() if re.fullmatch(form, word)]
    initials = "".join(word for word in words if word not in ("choir", "chorus", "chor", "and"))
    if not spelled and re.fullmatch(r"s{0,2}a{0,2}t{0,2}b{0,2}", initials):
        return [_INITIALS[letter] for letter in initials]
    return spelled


def _lines(parts: list[Part]) -> dict[str, tuple[str, Part]]:
    """Every single line under its number, such as ``1.2``, with its voice where that is known."""
    keys, voices, lines, pairs = [], [], [], []
    for number, part in enumerate(parts, 1):
        listed, held = _voices(part.name), staves(part)
        own: list[list[Note]] = []
        for staff in held:
            two = len(listed) == 2 * len(held) or is_shared(staff)
            own += upper_and_lower(staff) if two else [staff.notes]
            pairs.append((part, two))
        if len(own) == 1 and shared_share(held[0]) > 0:  # it divides now and then
            own = [own[0], upper_and_lower(held[0])[1]]
            listed, pairs[-1] = [*(listed or [""])[:1], ""], (part, False)
        keys += [f"{number}.{line}" for line in range(1, len(own) + 1)]
        voices += listed if len(listed) == len(own) else [""] * len(own)
        lines += [(part, notes) for notes in own]
    # Whatever they are called, two staves of two voices each are a closed score.
    for played in (False, True):
        closed = [(part, two) for part, two in pairs if played or not _is_played(part)]
        if len(closed) == 2 and all(two for _, two in closed):
            places = [i for i, (part, _) in enumerate(lines) if part in dict(closed)]
            if not any(voices[place] for place in places):
                for place, voice in zip(places, _INITIALS.values(), strict=True):
                    voices[place] = voice
            break
    return {
        key: (voice, Part(voice.title() or f"{part.name} {key}", notes))
        for key, voice, (part, notes) in zip(keys, voices, lines, strict=True)
    }


def _with_the_choirs_words(line: Part, parts: list[Part]) -> Part:
    """A line with few words of its own sings those that are printed once for all."""
    singing = [part for part in parts if not _is_played(part)] or parts
    source = max((part.notes for part in singing), key=lambda notes: len(worded(notes)))
    onsets = len({note.onset for note in line.notes})
    if len(worded(line.notes)) >= min(_FEW_WORDS * onsets, len(worded(source))):
        return line
    return Part(line.name, with_words_of(line.notes, source))


def _listed(parts: list[Part]) -> str:
    whole = [f"{number} ({part.name})" for number, part in enumerate(parts, 1)]
    lines = _lines(parts)
    several = {key.split(".")[0] for key in lines if key.endswith(".2")}
    voices = [f"{k} ({v})" for k, (v, _) in lines.items() if v and k.split(".")[0] in several]
    return ", ".join(whole + voices)
