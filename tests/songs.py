"""Songs by made-up singers, as files."""

import numpy as np
import pytest
from melodies import beats_for, sung_track, written

from sbs_torch import PitchTrack
from sbs_torch.io.tables.kinds import write_notes, write_table

SCALE = np.array([55, 57, 59, 60, 62, 64, 65, 67, 69, 71, 72])


def write_song(folder, name, seed, cents=0, late=0, strides=(1,), roles=("beats", "notes")):
    """A walk on a scale, sung ``cents`` sharp and ``late`` frames behind the beat."""
    rng, degrees = np.random.default_rng(seed), [5]
    while len(degrees) < 40:
        if 0 <= (degree := degrees[-1] + rng.choice(strides) * rng.choice([-1, 1])) < len(SCALE):
            degrees.append(degree)
    notes = written(list(SCALE[degrees]))
    frequency = sung_track(notes, cents, seed).frequency
    for frame in np.flatnonzero(frequency == 0):  # legato, so that every boundary can be heard
        if 50 < frame < 100 * notes.offset[-1]:
            frequency[frame] = frequency[frame - 1]
    track, beats = PitchTrack(np.roll(frequency, late)), beats_for(notes)
    write_table(folder / f"{name}.f0.csv", {"time": track.time, "frequency": track.frequency})
    if "beats" in roles:
        write_table(folder / f"{name}.beats.csv", {"time": beats.time, "beat": beats.beat})
    if "notes" in roles:
        write_notes(folder / f"{name}.notes.csv", notes)
    return notes


@pytest.fixture(scope="session")
def song():
    return write_song


@pytest.fixture(scope="session")
def duo(tmp_path_factory):
    """Three songs each of Ana, who is flat, late and stepwise, and of Ben, who is none of these."""
    folder = tmp_path_factory.mktemp("duo")
    for seed in range(3):
        write_song(folder, f"ana{seed}", seed, -30, 4, (1,))
        write_song(folder, f"ben{seed}", seed, 15, -4, (1, 3, 4))
    rows = [f"{name}{seed},{name.title()}" for name in ("ana", "ben") for seed in range(3)]
    (folder / "singers.csv").write_text("\n".join(["id,singer", *rows]))
    return folder
