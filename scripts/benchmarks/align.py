"""Alignment, and the measures of expression."""

import resource
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import cycle, product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch

from benchmarks.align_paper import (
    HOP_MS,
    PAPER_VOICES,
    SEEDS,
    causes,
    melodies,
    synthesise,
    table1,
)
from benchmarks.common import Options, held_out, print_table
from benchmarks.performances import labelled_songs
from benchmarks.songs import karaoke_names
from sbs_torch._measures import onset_share
from sbs_torch._values import Notes, PitchTrack, midi_to_hz
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.scores.reading import read_melody
from sbs_torch.io.tables.kinds import read_columns, read_notes, read_pitch_track
from sbs_torch.models._contour import Expression, render_contour
from sbs_torch.models.dynamics import ExpressionModel
from sbs_torch.models.singer._style import TRAITS
from sbs_torch.pipelines.align.aligner import Aligner
from sbs_torch.pipelines.profiles import POPULATION, load_profile
from sbs_torch.pipelines.render import render
from sbs_torch.pipelines.sources import listed_score
from sbs_torch.pipelines.transcribe.transcriber import Transcriber


def lyrics(options: Options) -> None:
    """Songs with words, from their audio and score, and from F0 and a list of pitches."""
    folder, rows, warned = options.folder("lyrics"), defaultdict(list), defaultdict(list)
    songs = labelled_songs(folder, options.names("lyrics", ".opus"))
    default, paper, tracker = Aligner(options.model), Aligner("paper"), Transcriber("bayes")
    scores = [score for score, _ in songs.values()]
    for (name, (score, truth)), other in zip(songs.items(), [*scores[1:], scores[0]], strict=True):
        audio, pitches = folder / f"{name}.opus", listed_score(score.pitch)
        track, result = tracker(audio).track, default(audio, score)
        first, last = track.time[track.frequency > 0][[0, -1]]
        assert score.onset is not None and score.duration is not None
        written = np.interp(score.onset, [0, score.onset[-1] + score.duration[-1]], [first, last])
        for label, onset in {
            "Default, from audio and the score": result.notes["onset"],
            "Default, from F0 and a list of pitches": default(track, pitches).notes["onset"],
            "`paper`": paper(audio, score).notes["onset"],
            "The written rhythm, stretched over the singing": written,
        }.items():
            rows[label].append([onset_share(onset, truth, limit) for limit in (0.05, 0.1)])
        warned["Its own score"].append(not result.matches)
        warned["Another song's"].append(not default(audio, other).matches)
    print_table([f"{len(songs)} songs, onsets within", "50 ms", "100 ms"], rows)
    print_table(["Aligned to", "Share warned of"], warned)


def backed(options: Options) -> None:
    """The same songs from their audio and score: dry, and over unheard backings at equal power."""
    folder, rows, aligner = options.folder("lyrics"), defaultdict(list), Aligner(options.model)
    backings = [options.folder("karaoke") / "backing" / f"{x}.opus" for x in karaoke_names(options)]
    songs = labelled_songs(folder, options.names("lyrics", ".opus"))
    for (name, (score, truth)), backing in zip(songs.items(), cycle(backings)):
        voice, rate = read_audio(folder / f"{name}.opus")
        band = np.resize(read_audio(backing)[0], len(voice))
        song = voice + band * np.linalg.norm(voice) / np.linalg.norm(band)
        for label, samples in (("Dry", voice), ("Over a backing", song)):
            result = aligner(samples, score, rate)
            shares = [onset_share(result.notes["onset"], truth, limit) for limit in (0.05, 0.1)]
            rows[label].append([*shares, len(result.unmatched) > 0])
    print_table(
        [f"{len(songs)} songs", "Within 50 ms", "100 ms", "Said to have spare singing"], rows
    )


def sight(options: Options) -> None:
    """Amateur sight-singing from F0 and a list of pitches. The default was tuned on all of it."""
    folder, rows = options.folder("sight"), defaultdict(list)
    names = sorted(path.name.removesuffix(".f0.csv") for path in folder.glob("*.f0.csv"))
    for label, aligner in (("`paper`", Aligner("paper")), ("Default", Aligner(options.model))):
        for name in names:
            result = aligner(folder / f"{name}.f0.csv", read_melody(folder / f"{name}.score.csv"))
            truth = read_columns(folder / f"{name}.sung.csv", ["onset"])["onset"]
            rows[label].append([onset_share(result.notes["onset"], truth), not result.matches])
    print_table([f"{len(names)} takes", "Onsets within 100 ms", "Share warned of"], rows)


def runs(options: Options) -> None:
    """Table 1's contours at 2.5 times the tempo: legato notes of 110 ms and up."""
    rng, aligner, rows = np.random.default_rng(SEEDS[options.split]), Aligner(options.model), []
    for (pitch, frames), voice in product(melodies(options.split), PAPER_VOICES):
        frames = (frames / 2.5).astype(int).clip(min=110 // HOP_MS)
        f0 = synthesise((pitch, frames), voice, 0, rng)
        notes = aligner(PitchTrack(midi_to_hz(f0[::2])), listed_score(pitch)).notes
        truth = (frames.cumsum() - frames) * HOP_MS / 1000
        rows.append([onset_share(notes["onset"], truth, 0.05), notes["skipped"].mean()])
    print_table(["Fast runs", "Onsets within 50 ms", "Said to be skipped"], {"Default": rows})


def expression(options: Options) -> None:
    """Vibrato on generated notes of 0.9 to 2 s, and a profile's values after rendering."""
    rng, aligner = np.random.default_rng(SEEDS[options.split]), Aligner()
    errors: list[tuple[float, float]] = []
    for seed in range(SEEDS[options.split], SEEDS[options.split] + 20):
        tune, ends = 60 + rng.permutation(12), 0.3 + np.cumsum(rng.uniform(0.9, 2, 12))
        notes = Notes(np.append(0.3, ends[:-1]), ends, tune * 1.0, tune, np.ones(12))
        rate, cents = rng.uniform(4.5, 7, 12), rng.uniform(25, 110, 12)
        style = Expression(vibrato_rate=rate, vibrato_cents=cents)
        contour = render_contour(notes, style, generator=torch.Generator().manual_seed(seed))
        found = aligner(PitchTrack(contour.double().numpy()), listed_score(tune)).notes
        errors += zip(found["vibrato_rate"] - rate, found["vibrato_cents"] / cents - 1, strict=True)
    within = abs(np.array(errors)) <= [0.2, 0.1]
    print_table(["Vibrato", "Rate within 0.2 Hz", "Extent within 10%"], {"240 notes": list(within)})

    wanted = dict(zip(TRAITS, (0.4, 0.05, 0.08, 90, 1, 6.3, 70, 0.3, 5, 8), strict=True))
    usual = load_profile(POPULATION)
    singer = replace(usual, _style=usual._style._replace(mean=np.array([*wanted.values()])))
    tune = np.concatenate([60 + rng.permutation(12) for _ in range(4)])
    found = aligner(
        render(tune, singer, bpm=50, seed=SEEDS[options.split]), listed_score(tune)
    ).notes
    found["preparation"] = found["preparation_cents"] / abs(100 * np.diff(tune, prepend=np.nan))
    rows = {name: [[wanted[name], np.nanmedian(found[name])]] for name in wanted if name in found}
    print_table(["Rendered, then aligned", "Profile", "Median found"], rows)


def batches(options: Options) -> None:
    """CPU seconds that ``ExpressionModel`` takes over 32 contours of 11.4 s, in float32."""
    rng, model, pitch, notes = np.random.default_rng(0), ExpressionModel(), [], []
    for tune, voice in product(melodies(options.split), PAPER_VOICES):
        pitch.append(torch.tensor(synthesise(tune, voice, 0, rng)[::2]).float())
        edges = torch.tensor(np.append(0, tune[1].cumsum() // 2))
        notes.append((edges[:-1], edges[1:], torch.tensor(tune[0]).float()))
    whole = model.contours(pitch, notes)
    singles = [model.contours([x], [own]) for x, own in zip(pitch, notes, strict=True)]
    ways: dict[str, Callable[[], object]] = {
        "One at a time": lambda: [model.fit(single) for single in singles],
        "As a batch": lambda: model.fit(whole),
        "As a batch, with gradients": lambda: model(whole).notes.zeta.nansum().backward(),
    }
    rows = defaultdict(list)
    for label, run in 3 * list(ways.items()):
        began = time.process_time()
        run()
        rows[label].append(time.process_time() - began)
    print_table(["The fit of expression", "CPU seconds"], {k: [min(v)] for k, v in rows.items()})


def timed(song: Path, times: int, model: str) -> str:
    """A song, ``times`` times over, after a first call that loads the kernels."""
    track, notes = read_pitch_track(Path(f"{song}.f0.csv")), read_notes(Path(f"{song}.notes.csv"))
    seconds, aligner = len(track.frequency) * track.hop, Aligner(model)
    opening = PitchTrack(track.frequency[: round(notes.offset[9] * 100)])
    aligner(opening, listed_score(notes.pitch[:10]))
    onset = np.concatenate([notes.onset + seconds * k for k in range(times)])
    score = listed_score(np.tile(notes.pitch, times))
    score = replace(score, onset=onset, duration=np.tile(notes.offset - notes.onset, times))
    began = time.perf_counter()
    result = aligner(PitchTrack(np.tile(track.frequency, times)), score)
    spent = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    cells = f"{times * seconds / 60:.1f} | {spent:.1f} | {times * seconds / spent:.0f} | {peak:.2f}"
    return f"| `{model}` | {cells} | {onset_share(result.notes['onset'], onset):.2f} |"


def length(options: Options) -> None:
    """Each row in a process of its own, whose peak memory includes importing torch."""
    song = options.folder("pop") / held_out(options.folder("pop"), ".f0.csv", "test")[0]
    print("\n| Model | Minutes | Seconds | Times real time | Process peak, GB | Within 100 ms |")
    print("|---|---|---|---|---|---|")
    for model, times in product(("default", "paper"), (1, 10)):
        with get_context("spawn").Pool(1) as pool:
            print(pool.apply(timed, (song, times, model)), flush=True)


TABLES = length, lyrics, backed, sight, runs, table1, causes, expression, batches
