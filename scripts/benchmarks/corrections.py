"""What ``sbs adapt`` gains from corrected notes, and from the range of a voice.

For a singer that the network never heard, give ``--model`` a melody network that was trained with
``data.corpora.lyrics=0``.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import Options, held_out, print_table
from benchmarks.notes import PARTS, written_part
from benchmarks.songs import karaoke_names
from sbs_torch._measures import melody_scores, note_scores
from sbs_torch._values import SAMPLE_RATE, Notes, PitchTrack, selected
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.tables.kinds import (
    read_notes,
    read_pitch_track,
    read_singers,
    write_checked,
    write_notes,
)
from sbs_torch.models.singer import Profile
from sbs_torch.models.singer._range import take_range
from sbs_torch.pipelines.adapt import Adapter
from sbs_torch.pipelines.corrections import labelled_span
from sbs_torch.pipelines.profiles import load_population
from sbs_torch.pipelines.transcribe.transcriber import Transcriber

MINUTES = 0.5, 1, 2, 5
VOWELS = {*"aiueoAIUEON", "pau", "pau0"}


def as_given(notes: Notes, consonants: np.ndarray) -> Notes:
    return notes


def run_on(notes: Notes, consonants: np.ndarray) -> Notes:
    """Each note lasts to the next vowel, unless a breath comes first."""
    joined = consonants[1:] <= notes.offset[:-1] + 0.01
    offset = np.where(joined, notes.onset[1:], notes.offset[:-1])
    return replace(notes, offset=np.append(offset, notes.offset[-1]))


def from_the_consonant(notes: Notes, consonants: np.ndarray) -> Notes:
    return replace(notes, onset=np.maximum(consonants, np.append(0, notes.offset[:-1])))


def labels(song: Path, convention: Callable[[Notes, np.ndarray], Notes]) -> Notes:
    notes = read_notes(song.with_suffix(".notes.csv"))
    consonants = notes.onset.copy()
    for line in reversed(song.with_suffix(".lab").read_text().splitlines()):
        start, end, phoneme = line.split()
        if phoneme not in VOWELS:
            consonants[abs(consonants - int(end) / 1e7) < 0.003] = int(start) / 1e7
    return convention(notes, consonants)


def gaps_closed(notes: Notes, gap: float = 0.25) -> Notes:
    following = np.append(notes.onset[1:], np.inf)
    return replace(notes, offset=np.where(following - notes.offset < gap, following, notes.offset))


def shifted_and_closed(found: list[Notes], truth: list[Notes]) -> Callable[[Notes], Notes]:
    """The plainest lesson: the shift of onsets and the longest gap to close that do best."""

    def changed(notes: Notes, shift: float, gap: float) -> Notes:
        onset = np.minimum(notes.onset + shift, notes.offset - 0.01).clip(min=0)
        return gaps_closed(replace(notes, onset=onset), gap)

    def score(choice: tuple[float, float]) -> float:
        pairs = zip(found, truth, strict=True)
        return sum(sum(note_scores(changed(notes, *choice), true)) for notes, true in pairs)

    shift = max(np.arange(-0.1, 0.05, 0.01), key=lambda shift: score((shift, 0)))
    gap = max((0, 0.05, 0.1, 0.15, 0.25, 0.4), key=lambda gap: score((shift, gap)))
    return lambda notes: changed(notes, shift, gap)


def minutes(options: Options) -> None:
    """Accuracy on other songs of ``lyrics/`` against the minutes corrected, for three labellers."""
    folder, plain = options.folder("lyrics"), Transcriber(options.model)
    taught, others = (
        [folder / f"{name}.opus" for name in held_out(folder, ".opus", split)]
        for split in ("train", options.split)
    )
    spans = [labelled_span(labels(song, as_given)) for song in taught]
    heard = np.cumsum([np.ptp(span) for span in spans]) / 60
    counts = [int(np.argmin(abs(heard - wanted))) + 1 for wanted in MINUTES]
    usual = {song: plain(song).notes for song in (*taught[: counts[2]], *others)}
    for convention in (as_given, run_on, from_the_consonant):
        corrected = options.keep / convention.__name__
        corrected.mkdir(exist_ok=True)
        for song, span in zip(taught[: counts[-1]], spans, strict=False):
            write_notes(corrected / f"{song.stem}.notes.csv", labels(song, convention))
            write_checked(corrected / f"{song.stem}.checked.csv", span)
        adapter = Adapter(options.model, labels=corrected)
        hearings = [adapter.hear(song) for song in taught[: counts[-1]]]
        found = {"0": [usual[song] for song in others]}
        for count in counts:
            started = time.process_time()
            profile = adapter.fit(hearings[:count], "singer")
            print(f"{time.process_time() - started:.0f} s of CPU to fit. {profile.gain}")
            own = Transcriber(options.model, singer=profile)
            found[f"{heard[count - 1]:.1f}"] = [own(song).notes for song in others]
        few = taught[: counts[2]]
        lesson = shifted_and_closed([usual[x] for x in few], [labels(x, convention) for x in few])
        found[f"{heard[counts[2] - 1]:.1f}, only a shift and closed gaps"] = [
            *map(lesson, found["0"])
        ]
        truth = [labels(song, convention) for song in others]
        rows = {label: list(map(note_scores, notes, truth)) for label, notes in found.items()}
        print_table([f"Minutes, `{convention.__name__}`", "COn", "COnP", "COnPOff"], rows)


def unheard(options: Options) -> None:
    """Singers that the bundled network never heard: half a take is corrected, and the rest judged.

    The amateurs' labellers taught the network, so there is little left to learn from them.
    """
    solo, stems = options.folder("solo"), options.folder("choir") / "nino_dios_stems"
    singer = 3 if options.split == "test" else 1
    groups = {
        "choir singers": {stems / f"{x}{singer}.flac": written_part(options, x) for x in PARTS},
        "amateurs": {
            solo / f"{name}.flac": read_notes(solo / f"{name}.notes.csv")
            for name in held_out(solo, ".flac", options.split)[::2]
        },
    }
    (corrected := options.keep / "unheard").mkdir(exist_ok=True)
    adapter, rows = Adapter(options.model, labels=corrected), defaultdict(list)
    for label, takes in groups.items():
        for take, truth in takes.items():
            middle = truth.onset[len(truth) // 2]
            write_notes(corrected / f"{take.stem}.notes.csv", truth)
            write_checked(corrected / f"{take.stem}.checked.csv", np.array([[0, middle]]))
            profile = adapter.fit([adapter.hear(take)], "singer")
            found = [Transcriber(options.model, singer=x)(take).notes for x in (None, profile)]
            true, *rest = (selected(x, x.onset > middle + 0.2) for x in (truth, *found))
            before, after = (note_scores(notes, true) for notes in rest)
            changed, worse = before != after, sum(after) < sum(before)
            rows[f"{len(takes)} {label}"].append([*before, *after, changed, worse])
    measures = [f"{x} {when}" for when in ("before", "after") for x in ("COn", "COnP", "COnPOff")]
    print_table(["", *measures, "Share changed", "Share worse"], rows)


def halves(names: list[str], singers: dict[str, str]) -> dict[tuple[str, int], list[str]]:
    songs = defaultdict(list)
    for name in sorted(names):
        songs[singers[name]].append(name)
    return {(x, half): own[half::2] for x, own in songs.items() if own[1:] for half in (0, 1)}


def coordinates(profile: Profile) -> dict[str, np.ndarray]:
    """Each part of a profile, in units of the spread between one singer's takes."""
    assert profile._range is not None
    parts = {
        "Range": profile._range.mean / profile._range.between_takes,
        "Expression": profile._style.mean / profile._style.between_takes,
        "Moves, steadiness and tuning": (profile._mean / profile._population.within).numpy(),
    }
    return parts | {"The whole profile": np.concatenate(list(parts.values()))}


def identity(options: Options) -> None:
    """How often the profile of half a singer's songs is nearest to that of the other half."""
    folder, adapter = options.folder("karaoke"), Adapter(options.model)
    singers = read_singers(folder)
    songs = halves(list(singers), singers)
    places = [
        coordinates(adapter.fit([adapter.hear(folder / "voice" / f"{x}.opus") for x in own], name))
        for (name, _), own in songs.items()
    ]
    fitted = {singers[name] for name in karaoke_names(options._replace(split="train"))}
    unseen, rows = np.array([name not in fitted for name, _ in songs]), {}
    for part in places[0]:
        first, second = (np.array([place[part] for place in places[half::2]]) for half in (0, 1))
        distance = np.linalg.norm(first[:, None] - second, axis=2)
        nearest = np.stack([distance.argmin(1), distance.argmin(0)], 1)
        right = (nearest == np.arange(len(first))[:, None]).flatten()
        rows[part] = [[right.mean(), right[unseen].mean()]]
    header = f"All {len(songs)} halves", f"The {unseen.sum()} outside the population"
    print_table([f"Nearest of {len(songs) // 2} singers", *header], rows)


def compass(options: Options) -> None:
    """The F0 of a karaoke song, given the range of half its singer's other songs, unlabelled."""
    folder, plain = options.folder("karaoke"), Transcriber(options.model)
    songs = halves(karaoke_names(options), read_singers(folder))
    population = load_population("default")
    rows: dict[str, list] = defaultdict(list)
    assert population._range is not None

    def part(kind: str, name: str) -> np.ndarray:
        return read_audio(folder / kind / f"{name}.opus")[0]

    def f0(name: str) -> PitchTrack:
        return read_pitch_track(folder / "f0" / f"{name}.f0.csv", hop=0.02)

    height = {name: np.nanmedian(f0(name).pitch) for own in songs.values() for name in own}
    for label in ("Over the backing", "With the voice most unlike it in height too"):
        audio = {name: part("voice", name) + part("backing", name) for name in height}
        for name in height if label.startswith("With") else ():
            other = height[name] - np.array(list(height.values()))
            audio[name] += np.resize(
                part("voice", list(height)[abs(other).argmax()]), len(audio[name])
            )
        usual = {name: plain(x, sample_rate=SAMPLE_RATE).track for name, x in audio.items()}
        if not rows:
            ranges = {name: take_range(track) for name, track in usual.items()}
        for (singer, half), own in songs.items():
            span = population._range.fitted([ranges[name] for name in own])
            heard = population.heard._replace(takes=len(own))
            known = Transcriber(options.model, singer=replace(population, heard=heard, _range=span))
            for name in songs[singer, 1 - half]:
                tracks = usual[name], known(audio[name], sample_rate=SAMPLE_RATE).track
                rows[label].append([x for track in tracks for x in melody_scores(track, f0(name))])
    header = "Raw pitch", "Overall", "Raw pitch, with the range", "Overall, with the range"
    print_table([f"{len(height)} songs", *header], rows)


TABLES = minutes, unheard, identity, compass
