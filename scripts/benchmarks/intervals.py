"""Whether a profile learns how its singer sings the written intervals."""

import numpy as np

from benchmarks.common import Options, print_table
from sbs_torch.io.tables.kinds import read_notes
from sbs_torch.models.singer._takes import sung_pitches
from sbs_torch.pipelines.adapt import adapt
from sbs_torch.pipelines.profiles import POPULATION, load_profile
from sbs_torch.pipelines.transcribe.transcriber import Transcriber

TRIED = 40


def lyrics(options: Options) -> None:
    """Profiles from a few songs of the singer of ``lyrics/``, tried on his last 40."""
    songs = sorted(options.folder("lyrics").glob("*.opus"))
    tracker, takes = Transcriber("bayes"), []
    for song in songs[-TRIED:]:
        notes = read_notes(song.with_suffix(".notes.csv"))
        takes.append((sung_pitches(tracker(song).track, notes), notes.midi))
    population, rows = load_profile(POPULATION).intervals, {}
    base = np.array([population.log_likelihood([take]) for take in takes])
    for count in (3, 12):
        own = adapt(songs[:-TRIED][:count]).intervals
        gain = np.array([own.log_likelihood([take]) for take in takes]) - base
        error = gain.std(ddof=1) / len(gain) ** 0.5
        rows[f"From {count} songs"] = [[gain.mean(), error, np.mean(gain > 0)]]
    print_table(["Profile", "Own minus population (nats)", "Standard error", "Share ahead"], rows)


TABLES = (lyrics,)
