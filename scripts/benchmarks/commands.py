"""Whole processes: a corpus against the peers, an hour of audio, a clip, the demo; the sampler."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
import soundfile
import torch
from scipy.signal import resample_poly

from benchmarks.common import Options
from benchmarks.kernels import timed
from sbs_torch._values import SAMPLE_RATE
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.tables.kinds import read_beats, read_notes, read_pitch_track
from sbs_torch.models.beat_segmental import BayesModel, PaperModel, Songs
from sbs_torch.pipelines.evaluate import evaluate

_PEER = """
import csv, math, pathlib, sys
{setup}
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    if path.suffix == ".csv":
        continue
    with open(f"{{sys.argv[2]}}/{{path.stem}}.notes.csv", "w") as file:
        csv.writer(file).writerows([("onset", "offset", "pitch"), *{notes}])
"""
PEERS = {
    "swift-f0": _PEER.format(
        setup="import soundfile, swift_f0; model = swift_f0.SwiftF0()",
        notes="((n.start, n.end, 69 + 12 * math.log2(n.pitch_hz / 440)) for n in "
        "swift_f0.segment_notes(model.detect(*soundfile.read(path, dtype='float32'))))",
    ),
    "basic-pitch": _PEER.format(
        setup="from basic_pitch import ICASSP_2022_MODEL_PATH, inference\n"
        "model = inference.Model(ICASSP_2022_MODEL_PATH)",
        notes="(note[:3] for note in inference.predict(path, model)[2])",
    ),
}


def process(*arguments: object) -> tuple[float, float]:
    """Seconds and gigabytes of peak memory of a Python process."""
    # A child's peak starts at its parent's, so a small process stands between.
    relay = (
        "import resource, subprocess, sys\n"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True)\n"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    began = time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-c", relay, sys.executable, *map(str, arguments)]
    )
    return time.perf_counter() - began, int(peak) / 2**20


def transcribe(source: Path, output: Path, device: str) -> tuple[float, float]:
    return process("-m", "sbs_torch", "transcribe", source, "-o", output, "--device", device)


def fresh_folder(options: Options) -> Path:
    """Results that were kept from an earlier run would be passed over, and take no time."""
    return Path(tempfile.mkdtemp(dir=options.keep))


def clip(options: Options) -> None:
    """What a short recording costs beyond importing torch."""
    device, folder = options.device, fresh_folder(options)
    samples = read_audio(min(options.folder("solo").glob("*.flac")))[0]
    soundfile.write(folder / "clip.wav", samples[: 10 * SAMPLE_RATE], SAMPLE_RATE)
    ours = min(transcribe(folder / "clip.wav", folder / f"clip{k}", device)[0] for k in range(3))
    alone = min(process("-c", "import torch")[0] for _ in range(3))
    print(f"\nA 10 s clip: {ours:.1f} s, which is {ours - alone:.1f} s more than importing torch")


def demo(options: Options) -> None:
    """``sbs demo`` with no compiled kernels on disk, as after installing, and then again."""
    folder = fresh_folder(options)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    print("\n| `sbs demo` | Seconds | CPU seconds | It says first |\n|---|---|---|---|")
    for label in ("First", "Second"):
        command = [sys.executable, "-m", "sbs_torch", "demo", "-o", str(folder / label)]
        before = os.times()
        run = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
        *_, user, system, seconds = np.subtract(os.times(), before)
        print(
            f"| {label} | {seconds:.1f} | {user + system:.1f} | {run.stderr.strip()} |", flush=True
        )


def corpus(options: Options) -> None:
    """A folder of takes, against SwiftF0 and Basic Pitch.

    The answers differ by design, so each is scored. Ours was trained on some of the takes. Basic
    Pitch joins in after ``pip install --no-deps basic-pitch resampy``, and then runs on ONNX.
    """
    device, solo, folder = options.device, options.folder("solo"), fresh_folder(options)
    ours = transcribe(solo, folder / "ours", device)[0]
    print("\n| All of `solo/`, whole process | Seconds | Ratio | COn |\n|---|---|---|---|")
    print(
        f"| `sbs transcribe` | {ours:.1f} | | {evaluate(folder / 'ours', solo).mean['COn']:.2f} |"
    )
    for peer, program in PEERS.items():
        try:
            label = f"{peer} {version(peer)}"
        except PackageNotFoundError:
            print(f"| {peer} is not installed | | | |")
            continue
        os.mkdir(folder / peer)
        theirs, score = (
            process("-c", program, solo, folder / peer)[0],
            evaluate(folder / peer, solo).mean["COn"],
        )
        print(f"| {label} | {theirs:.1f} | {theirs / ours:.1f}× | {score:.2f} |", flush=True)


def songs(options: Options) -> None:
    """A folder of released songs, against SwiftF0 on the same files."""
    source, folder = options.folder("songs"), fresh_folder(options)
    ours = transcribe(source, folder / "ours", options.device)[0]
    theirs = process("-c", PEERS["swift-f0"], source, folder)[0]
    print(f"\nAll of `songs/`: {ours:.1f} s against SwiftF0's {theirs:.1f} s, {theirs / ours:.2f}×")


def hour(options: Options) -> None:
    """One take 120 times over, in 44.1 kHz stereo. The last copy must be timed like the first."""
    device, folder = options.device, fresh_folder(options)
    take = read_audio(min(options.folder("solo").glob("*.flac")))[0][: 27 * SAMPLE_RATE]
    samples = resample_poly(np.pad(take, (0, 30 * SAMPLE_RATE - len(take))), 441, 160) / 2
    with soundfile.SoundFile(folder / "hour.wav", "w", 44100, 2) as file:
        for _ in range(120):
            file.write(np.stack([samples, samples], 1))
    seconds, memory = transcribe(folder / "hour.wav", folder / "hour", device)
    onset = read_notes(folder / "hour" / "hour.notes.csv").onset
    drift = np.median([min(onset[onset < 30] - t, key=abs) for t in onset[onset > 3570] - 3570])
    above = memory - process("-c", "import torch")[1]
    print(
        f"\nAn hour: {seconds:.0f} s, {above:.2f} GB above the import, drift {1e3 * drift:.0f} ms"
    )


def gibbs(options: Options) -> None:
    """The samplers' speed on a four-minute song."""
    device = options.device
    tracks = {
        path: read_pitch_track(path) for path in sorted(options.folder("pop").glob("*.f0.csv"))[:12]
    }
    path = min(tracks, key=lambda path: abs(len(tracks[path].frequency) - 24_000))
    beats = read_beats(path.with_name(path.name.replace(".f0", ".beats")))
    songs, length = Songs.from_tracks([tracks[path]], [beats]).to(device), tracks[path].time[-1]
    print(
        f"\n| 100 sweeps of {length / 60:.1f} minutes | Seconds | Times real time |\n|---|---|---|"
    )
    for label, model in (("paper", PaperModel()), ("bayes", BayesModel())):
        fit = partial(model.to(device).fit, generator=torch.Generator(), sweeps=100, chains=1)
        seconds = timed(partial(fit, songs))[0]
        print(f"| `{label}` | {seconds:.1f} | {length / seconds:.0f} |", flush=True)


TABLES = clip, demo, corpus, songs, hour, gibbs
