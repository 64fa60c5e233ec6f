"""Follows every X.flac of a folder through its score X.mid with the peer Matchmaker.

Usage: mm/bin/python scripts/peer_matchmaker.py DATA_FOLDER -o OUT --method skf|arzt

Writes OUT/X.follow.csv. `time` is the end of the audio that the peer had consumed when it reported,
and `quarter` counts quarter notes from the score's first note. The peer runs with its defaults and
the score's tempo, as fast as it can, and stops reporting at the score's last onset.

The peer needs an environment of its own, and a sound font under the name that partitura expects.
Without one, importing partitura downloads MuseScore's. On Debian, with Python 3.11:

    apt-get install fluidsynth timgm6mb-soundfont
    python3.11 -m venv mm
    mm/bin/pip install pymatchmaker==0.3.0 partitura==1.9.0 librosa==0.11.0
    cp /usr/share/sounds/sf2/TimGM6mb.sf2 \\
        mm/lib/python3.11/site-packages/partitura/assets/MuseScore_General.sf3
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

import numpy as np


def follow(score: Path, audio: Path, method: str) -> np.ndarray:
    """The peer's reports, as rows of time and quarter."""
    from matchmaker import Matchmaker

    peer = Matchmaker(score, audio, input_type="audio", method=method, wait=False)
    # The first frame waits for librosa to compile, which can outlast the peer's own time limit.
    peer.score_follower.queue_timeout = 300
    for _ in peer.run(verbose=False):
        pass
    beat, stamp = peer.score_follower.alignment_path
    # The stream withholds its first hop and stamps the second 0, when it has consumed both.
    time = stamp + 2 * peer.hop_length / peer.sample_rate
    # A beat is the time signature's denominator, and the score may open with a rest or a pickup.
    part = peer.score_part
    quarter = part.quarter_map(part.inv_beat_map(beat)) - part.note_array()["onset_quarter"].min()
    return np.column_stack([time, quarter])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="holds X.flac and X.mid, itself or in follow/")
    parser.add_argument("-o", "--output", type=Path, required=True, help="for X.follow.csv")
    parser.add_argument("--method", choices=["skf", "arzt"], required=True)
    arguments = parser.parse_args()

    folder = arguments.data / "follow" if (arguments.data / "follow").is_dir() else arguments.data
    recordings = sorted(folder.glob("*.flac"))
    if not recordings:
        parser.error(f"{folder} holds no .flac file")
    for audio in recordings:
        if not audio.with_suffix(".mid").is_file():
            parser.error(f"{audio} has no .mid score beside it")
    partitura = find_spec("partitura")
    if not (find_spec("matchmaker") and partitura and partitura.origin):
        parser.error("pymatchmaker is not installed; --help says how to set it up")
    font = Path(partitura.origin).parent / "assets" / "MuseScore_General.sf3"
    if not font.is_file():
        parser.error(f"{font} is missing; --help says how to provide it")

    arguments.output.mkdir(parents=True, exist_ok=True)
    for audio in recordings:
        rows = follow(audio.with_suffix(".mid"), audio, arguments.method)
        path = arguments.output / f"{audio.stem}.follow.csv"
        partial = path.with_suffix(".partial")
        np.savetxt(partial, rows, fmt="%.5f", delimiter=",", header="time,quarter", comments="")
        partial.replace(path)


if __name__ == "__main__":
    main()
