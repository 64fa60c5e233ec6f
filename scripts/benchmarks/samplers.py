"""How fast the samplers converge."""

import time
import warnings

import numpy as np
import torch

from benchmarks.common import Options, held_out, print_table
from sbs_torch._measures import concordance
from sbs_torch._values import Beats, Notes, PitchTrack
from sbs_torch.io.tables.kinds import read_beats, read_notes, read_pitch_track, read_singers
from sbs_torch.models._diagnostics import effective_sample_size, r_hat
from sbs_torch.models.beat_segmental import BayesModel, ConvergenceWarning, Songs
from sbs_torch.models.beat_segmental._melody import melody_notes
from sbs_torch.models.singer._sampler import Sampler
from sbs_torch.models.singer._takes import GridTake


def read_song(options: Options, name: str) -> tuple[PitchTrack, Beats, Notes]:
    folder = options.folder("pop")
    track, beats = folder / f"{name}.f0.csv", folder / f"{name}.beats.csv"
    return read_pitch_track(track), read_beats(beats), read_notes(folder / f"{name}.notes.csv")


def bayes(options: Options) -> None:
    """``bayes`` after its default 50 sweeps of two chains."""
    model, mixing, scores = BayesModel().to(options.device), [], []
    for name in options.names("pop", ".f0.csv"):
        track, beats, truth = read_song(options, name)
        songs = Songs.from_tracks([track], [beats]).to(options.device)
        posterior = model.fit(songs, generator=torch.Generator().manual_seed(0))
        notes = melody_notes(model.decode(songs, posterior.best), 0, track, beats)
        scores.append(concordance(notes, truth, track))
        measures = posterior.r_hat(), posterior.effective_sample_size()
        mixing.append([[float(measure[name]) for measure in measures] for name in posterior.draws])
    median, highest = np.median(mixing, 0), np.max(mixing, 0)[:, 0]
    rows = {name: [[*median[i], highest[i]]] for i, name in enumerate(posterior.draws)}
    print_table([f"{len(scores)} songs", "Median R-hat", "Median ESS", "Highest R-hat"], rows)
    print_table(["Model", "Concordance"], {"`bayes`": scores})


def until(options: Options) -> None:
    """The sweeps that ``bayes`` takes to an R-hat of 1.01, on four songs."""
    rows, model = {}, BayesModel().to(options.device)
    for name in options.names("pop", ".f0.csv")[:4]:
        track, beats, _ = read_song(options, name)
        songs = Songs.from_tracks([track], [beats]).to(options.device)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            generator = torch.Generator().manual_seed(0)
            posterior = model.fit(songs, generator=generator, r_hat=1.01, max_sweeps=400)
        worst = max(map(float, posterior.r_hat().values()))
        rows[name] = [[2 * posterior.draws["tuning"].shape[2], worst]]
    print_table(["Song", "Sweeps, at most 400", "Highest R-hat"], rows)


def hierarchy(options: Options) -> None:
    """Two chains of the singers' population: 40 sweeps, on 500 cells of 16 training songs."""
    folder = options.folder("pop")
    names, singers = sorted(held_out(folder, ".f0.csv", "train"))[:16], read_singers(folder)
    takes = [GridTake.make(*read_song(options, name)).excerpt(200, 700) for name in names]
    numbers = np.unique([singers[name] for name in names], return_inverse=True)[1].tolist()
    chains, began = [], time.process_time()
    for seed in range(2):
        sampler, generator = Sampler(takes, numbers), torch.Generator().manual_seed(seed)
        draws = []
        for _ in range(40):
            sampler.sweep(generator, afresh=False)
            draws.append(torch.cat([sampler.state[:1], sampler.state[1:].log()]))
        chains.append(torch.stack(draws[15:], 2))
    both, rows = torch.stack(chains, 2), {}
    for label, part in zip(("Means", "Between singers", "Between takes"), both, strict=True):
        apart, worth = r_hat(part), effective_sample_size(part)
        rows[label] = [[apart.median(), apart.max(), worth.median(), worth.min()]]
    print_table(["One draw a sweep", "Median R-hat", "Highest", "Median ESS", "Lowest"], rows)
    print(f"\n{(time.process_time() - began) / 80:.2f} s of CPU a sweep")


TABLES = bayes, until, hierarchy
