import numpy as np
import pytest
import soundfile
import torch
from melodies import beats_for, sung_track, written

from sbs_torch.io.tables.kinds import write_notes, write_table
from sbs_torch.models._voice import sing_notes


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    """Three short takes and three short songs, laid out as the docs describe."""
    root = tmp_path_factory.mktemp("data")
    (root / "solo").mkdir()
    for seed in range(3):
        notes = written(60 + np.random.default_rng(seed).choice([0, 2, 4, 5, 7, 9], 10))
        audio = sing_notes(notes, torch.Generator().manual_seed(seed))
        soundfile.write(root / "solo" / f"take{seed}.wav", audio.numpy(), 16000)
        write_notes(root / "solo" / f"take{seed}.notes.csv", notes)
        track, beats, song = sung_track(notes, seed=seed), beats_for(notes), f"pop/song{seed}"
        write_table(root / f"{song}.f0.csv", {"time": track.time, "frequency": track.frequency})
        write_table(root / f"{song}.beats.csv", {"time": beats.time, "beat": beats.beat})
        write_notes(root / f"{song}.notes.csv", notes)
    return root
