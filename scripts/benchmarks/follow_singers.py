"""Following one singer: in other keys, over a backing, and after a jump.

The validation split of ``lyrics/`` includes the songs that the line model was trained on.
"""

import subprocess
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from benchmarks import takes as sets
from benchmarks.common import Options, print_table
from benchmarks.takes import LIMITS, Reports, Take, backed, follow, repitched, rewritten, shares
from benchmarks.trials import (
    Trial,
    back_on_track,
    jumping,
    mismatched,
    on_a_like_tune,
    print_confidence,
    print_jumps,
)
from sbs_torch.models.follower._line import LineModel
from sbs_torch.pipelines.networks import load_model, save_model

_KEYS = -12, -5, -2, 3


def lyrics(options: Options) -> None:
    """Songs with words, against transposed scores, repitched, and over a backing."""
    songs = sets.songs(options)
    moves = {f"The voice moved by {key:+d}": (key, key) for key in _KEYS}
    rows = {
        "At pitch": songs,
        **{f"{key:+d} from the score": _transposed(songs, options, key) for key in _KEYS},
        **repitched(songs, moves | {"The voice sinking by 2": (0, -2)}),
        "Over a backing": (mixed := backed(songs, options)),
        "Over a backing, -5 from the score": _transposed(mixed, options, -5),
    }
    _print_onsets(f"{len(songs)} songs", rows, options.model)


def templates(options: Options) -> None:
    """The same songs without the voice network, as an instrument would be followed."""
    songs = sets.songs(options)
    rows = {"At pitch": songs, "Over a backing": backed(songs, options)}
    _print_onsets(f"{len(songs)} songs", rows, options.model, performer="instruments")


def corpora(options: Options) -> None:
    """Other singers, each an octave and a tone under the score."""
    solfege = sets.solfege(options)
    rows = {
        "`solo/`": solfege,
        "`solo/` over a backing": backed(solfege, options),
        "`karaoke/` over its own backing": sets.karaoke(options),
        "The choir's singers": sets.choristers(options),
    }
    rows = {f"{name} ({len(x)})": _transposed(x, options, -14) for name, x in rows.items()}
    _print_onsets("", rows, options.model)


def jumps(options: Options) -> None:
    """A fourth under the score: by eight bars in ``solo/``, and by two in the short ``lyrics/``."""
    solo, songs = (_transposed(x(options), options, -5) for x in (sets.solfege, sets.songs))
    for label, takes, bars, rounds in (
        ("`solo/`", solo, 8, 1),
        ("`solo/` over a backing", backed(solo, options), 8, 1),
        ("`solo/` in three verses", [sets.in_verses(x, options.keep) for x in solo], 8, 1),
        ("`lyrics/`", songs, 2, 2),
        ("`lyrics/` over a backing", backed(songs, options), 2, 2),
    ):
        trials = jumping(takes, rounds, np.random.default_rng(0), bars)
        print(f"\n### {label}")
        print_jumps(list(zip(trials, follow([x.take for x in trials], options.model), strict=True)))


def misses(options: Options) -> None:
    """Where it is instead, after those jumps in ``solo/`` from which it is not back in time."""
    takes = _transposed(sets.solfege(options), options, -5)
    trials = jumping(takes, 1, np.random.default_rng(0))
    results = zip(trials, follow([x.take for x in trials], options.model), strict=True)
    missed = [on_a_like_tune(*pair) for pair in results if not back_on_track(*pair)[0]]
    print(f"\nOf {len(missed)} misses in {len(trials)} jumps, on a like tune: {sum(missed)}")


def confidence(options: Options) -> None:
    """The songs alone, over a backing, and against another song's score."""
    songs = sets.songs(options)
    trials = [*map(Trial, songs + backed(songs, options)), *mismatched(songs)]
    results = list(zip(trials, follow([x.take for x in trials], options.model), strict=True))
    print_confidence(results)
    rows = {"Alone": results[: len(songs)], "Over a backing": results[len(songs) : -len(songs)]}
    rows["Another song"] = results[-len(songs) :]
    said = {label: [x["lost"].any() for _, x in row] for label, row in rows.items()}
    print_table(["", "Songs in which it says that it is lost"], said)


def timing(options: Options) -> None:
    """Over a backing: the line model with other timings in place of its own, and untrained."""
    fitted = options.keep / "durations" / "model.safetensors"
    if not fitted.exists():
        named = f"data.root={options.data}", f"output={fitted.parent}", "data.copies=0"
        plain = "model.timing=durations", "model.sound=nothing", "+trainer.limit_val_batches=0"
        train = sys.executable, "-m", "sbs_torch", "train", "experiment=follower_line"
        subprocess.run([*train, *named, *plain], check=True)
    own, untrained = load_model("follower_line").state_dict(), LineModel().state_dict()
    states = {
        "All through the filter": own,
        "Timing from the true durations": own | {"timing": load_model(fitted).timing},
        "Timing untrained": own | {"timing": untrained["timing"]},
        "All untrained": untrained,
    }
    takes, rows = backed(sets.songs(options), options), {}
    for label, state in states.items():
        (model := LineModel()).load_state_dict(state)
        save_model(path := options.keep / "line.safetensors", model)
        rows[label] = list(map(shares, takes, follow(takes, str(path), performer="voice")))
    print_table([f"{len(takes)} songs", *LIMITS], rows)


def _transposed(takes: list[Take], options: Options, key: int) -> list[Take]:
    return [rewritten(take, options.keep, key=key) for take in takes]


def _print_onsets(title: str, rows: Mapping[str, list[Take]], model: str, **more: Any) -> None:
    def measures(take: Take, reports: Reports) -> list[float]:
        told = np.interp(take.time + 0.3, reports["time"], reports["transposition"])
        return [*shares(take, reports), np.mean(abs(told - take.key) < 1)]

    table = {name: list(map(measures, x, follow(x, model, **more))) for name, x in rows.items()}
    print_table([title, *LIMITS, "Key within a semitone"], table)


TABLES = lyrics, templates, corpora, jumps, misses, confidence, timing
