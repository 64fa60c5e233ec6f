"""What a profile says of its singer's other songs, and what it does to their transcription.

Each held-out singer's songs are dealt into two halves. A profile is fitted to one half, with its
scores, and is tried on each song of the other.
"""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.common import Options, print_table
from sbs_torch._measures import concordance
from sbs_torch._values import Beats, Notes, PitchTrack
from sbs_torch.io.tables.kinds import read_beats, read_notes, read_pitch_track, read_singers
from sbs_torch.models.beat_segmental import BayesModel, Songs
from sbs_torch.models.beat_segmental._melody import melody_notes
from sbs_torch.models.singer import Profile
from sbs_torch.models.singer._sampler import Sampler
from sbs_torch.models.singer._takes import GridTake
from sbs_torch.models.singer._traits import SECTIONS
from sbs_torch.pipelines.adapt import adapt
from sbs_torch.pipelines.profiles import POPULATION, load_profile, save_profile
from sbs_torch.pipelines.transcribe.transcriber import Transcriber

SWEEPS = 16  # of the one chain of ``bayes``


class Trial(NamedTuple):
    track: PitchTrack
    beats: Beats
    truth: Notes
    own: Path
    others: list[Path]


def population_of(options: Options) -> Path:
    return POPULATION if options.model == "default" else Path(options.model)


def make_trials(options: Options) -> list[Trial]:
    folder, population = options.folder("pop"), population_of(options)
    singers, songs = read_singers(folder), defaultdict(list)
    for name in options.names("pop", ".f0.csv"):
        songs[singers[name]].append(name)
    files = {}
    for number, (singer, names) in enumerate(songs.items()):
        for half in range(2 if len(names) > 1 else 0):
            files[singer, half] = file = (
                options.keep / f"singer-{options.split}-{number}-{half}.json"
            )
            if not file.exists():
                takes = [folder / f"{name}.f0.csv" for name in names[half::2]]
                save_profile(adapt(takes, name=singer, model=population), file)
    return [
        Trial(
            read_pitch_track(folder / f"{name}.f0.csv"),
            read_beats(folder / f"{name}.beats.csv"),
            read_notes(folder / f"{name}.notes.csv"),
            file,
            [other for key, other in files.items() if key[0] != singer],
        )
        for (singer, half), file in files.items()
        for name in songs[singer][1 - half :: 2]
    ]


def log_likelihoods(trial: Trial, profiles: list[Profile]) -> dict[str, np.ndarray]:
    """Of one song under each profile, up to a constant. The first is the population's."""
    rows = {}
    for label, notes in (("F0 and melody", trial.truth), ("F0 alone", None)):
        take = GridTake.make(trial.track, trial.beats, notes)
        # p(song | profile) / p(song | population) is the posterior mean of the ratio of priors.
        sampler = Sampler([take], [0], profiles[0]._population)
        draws = sampler.run(torch.Generator().manual_seed(0), 12, 6)[:, 0]
        density = torch.stack([profile._next_take().log_prob(draws) for profile in profiles])
        ratio = density - density[0]
        rows[f"{label}, the song's traits integrated out"] = ratio.sum(2).logsumexp(1).numpy()
        for section, part in SECTIONS.items() if notes else ():
            rows[f"… adapting only `{section}`"] = ratio[..., part].sum(2).logsumexp(1).numpy()
        at_mean = [float(take.lattice(profile._mean).log_partition()) for profile in profiles]
        rows[f"{label}, at the profile's mean"] = np.array(at_mean)
    return rows


def likelihood(options: Options) -> None:
    """How much likelier a song is under its own singer's profile."""
    rows, trials, population = defaultdict(list), make_trials(options), population_of(options)
    for trial in trials:
        profiles = [load_profile(file) for file in (population, trial.own, *trial.others)]
        for label, (base, own, *others) in log_likelihoods(trial, profiles).items():
            gains = own - base, own - np.array(others)
            rows[label].append([x for gain in gains for x in (np.mean(gain), np.mean(gain > 0))])
    header = "Own minus population (nats)", "Share ahead", "Own minus another's", "Share ahead"
    print_table([f"Log likelihood of {len(trials)} songs", *header], rows)


def transcribed(trial: Trial, model: str, singer: Path | None) -> Notes:
    if model != "bayes":
        return Transcriber(model=model, singer=singer)(trial.track, trial.beats).notes
    grid = load_profile(singer).bayes_model() if singer else BayesModel()
    songs = Songs.from_tracks([trial.track], [trial.beats])
    best = grid.fit(songs, generator=torch.Generator().manual_seed(0), sweeps=SWEEPS, chains=1).best
    return melody_notes(grid.decode(songs, best), 0, trial.track, trial.beats)


def print_concordance(options: Options, model: str) -> None:
    trials, population = make_trials(options), population_of(options)
    scores = np.array(
        [
            [
                concordance(transcribed(trial, model, singer), trial.truth, trial.track)
                for singer in (None, population, trial.own, trial.others[turn % len(trial.others)])
            ]
            for turn, trial in enumerate(trials)
        ]
    )
    rows = {}
    for label, column in zip(("None", "Population", "Own", "Another's"), scores.T, strict=True):
        change = column - scores[:, 0]
        rows[label] = [[column.mean(), change.mean(), change.std(ddof=1) / len(change) ** 0.5]]
    print_table([f"Profile, `{model}`", "Concordance", "Change", "Its standard error"], rows)


def with_bayes(options: Options) -> None:
    """What a profile does to ``--model bayes``."""
    print_concordance(options, "bayes")


def with_default(options: Options) -> None:
    """What a profile does to the default model."""
    print_concordance(options, "default")


TABLES = likelihood, with_bayes, with_default
