"""The singer in a mixture, beside a separator followed by a solo transcriber."""

import time
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import soundfile
import swift_f0

from benchmarks import separation
from benchmarks.common import Options, held_out, print_table
from benchmarks.notes import print_confidence, swift_notes, tracked_transcriber
from sbs_torch._measures import chart_scores, melody_scores, note_scores
from sbs_torch._values import SAMPLE_RATE, Notes, PitchTrack
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.splits import split_recordings
from sbs_torch.io.tables.kinds import read_notes, read_pitch_track, read_singers
from sbs_torch.pipelines.transcribe.transcriber import Transcriber


@cache
def _models(model: str) -> tuple[Transcriber, Transcriber, Any]:
    return Transcriber(model), tracked_transcriber(), swift_f0.SwiftF0()


def results(
    options: Options, name: str, audio: np.ndarray, rate: int = SAMPLE_RATE
) -> Iterator[tuple[str, Notes, PitchTrack]]:
    """What each method makes of ``audio`` [channels, N]."""
    default, tracked, swift = _models(options.model)
    for label, transcriber in (("Default", default), ("YIN and the free-time network", tracked)):
        result = transcriber(audio, sample_rate=rate)
        yield label, result.notes, result.track
    if separation.AVAILABLE:
        voice = separation.separated(audio, rate, options.keep / f"spleeter-{name}.npy")
        result = tracked(voice, sample_rate=SAMPLE_RATE)
        yield "Spleeter, then YIN and the free-time network", result.notes, result.track
        found = swift.detect(voice, SAMPLE_RATE)
        hertz, hop = found.pitch_hz * (found.confidence > 0.5), np.diff(found.timestamps).mean()
        frame = np.arange(len(hertz)) - found.timestamps[0] / hop
        track = PitchTrack(hertz[frame.round().astype(int).clip(min=0)].astype(float), hop)
        yield "Spleeter, then SwiftF0", swift_notes(found), track


def karaoke_names(options: Options) -> list[str]:
    folder = options.folder("karaoke")
    names = [path.stem for path in (folder / "voice").glob("*.opus")]
    return getattr(split_recordings(names, read_singers(folder)), options.split)


def karaoke(options: Options) -> None:
    """The F0 of unheard amateurs over their backing, at equal power."""
    folder, names, rows = options.folder("karaoke"), karaoke_names(options), defaultdict(list)
    for name in names:
        song = sum(read_audio(folder / part / f"{name}.opus")[0] for part in ("voice", "backing"))
        truth = read_pitch_track(folder / "f0" / f"{name}.f0.csv", hop=0.02)
        for label, _, track in results(options, name, np.atleast_2d(song)):
            rows[label].append(melody_scores(track, truth))
    print_table([f"{len(names)} songs", "Raw pitch", "Overall"], rows)


def over_a_backing(options: Options, voice: np.ndarray, index: int) -> np.ndarray:
    """With the split's backing of that number, at equal power."""
    names = karaoke_names(options)
    backing = options.folder("karaoke") / "backing" / f"{names[index % len(names)]}.opus"
    band = np.resize(read_audio(backing)[0], len(voice))
    return voice + band * np.linalg.norm(voice) / np.linalg.norm(band)


def backed(options: Options) -> None:
    """Labelled solo singing over unheard karaoke backings, at equal power."""
    for corpus, suffix in (("solo", ".flac"), ("lyrics", ".opus")):
        folder, rows, pairs = options.folder(corpus), defaultdict(list), []
        for index, name in enumerate(names := held_out(folder, suffix, options.split)):
            song = over_a_backing(options, read_audio(folder / f"{name}{suffix}")[0], index)
            truth = read_notes(folder / f"{name}.notes.csv")
            for label, notes, _ in results(options, f"{corpus}-{name}", song[None]):
                rows[label].append(note_scores(notes, truth))
                pairs += [(notes, truth)] * (label == "Default")
        print_table([f"`{corpus}/`, {len(names)} takes", "COn", "COnP", "COnPOff"], rows)
        print_confidence(pairs)


def charts(options: Options) -> None:
    """Released songs against their karaoke charts, and the speed beside SwiftF0's."""
    rows, seconds = defaultdict(list), np.zeros(3)
    default, _, swift = _models(options.model)
    for chart in sorted(options.folder("songs").glob("*.notes.csv")):
        name = chart.name.removesuffix(".notes.csv")
        (path,) = set(chart.parent.glob(f"{name}.*")) - {chart}
        audio, rate = soundfile.read(path, dtype="float32", always_2d=True)
        for label, notes, _ in results(options, name, audio.T.copy(), rate):
            rows[label].append(chart_scores(notes, read_notes(chart)))
        mono = audio.mean(1)
        notes = default(mono, sample_rate=rate).notes
        rows["Default, from a mono mix"].append(chart_scores(notes, read_notes(chart)))
        start = time.process_time()
        default(audio, sample_rate=rate)
        middle = time.process_time()
        swift_f0.segment_notes(swift.detect(mono, rate))
        seconds += [len(audio) / rate, middle - start, time.process_time() - middle]
    print_table([f"{len(rows['Default'])} songs", "Pitch class", "Near the chart"], rows)
    ours, theirs = seconds[0] / seconds[1:]
    print(f"\nTimes real time, by CPU time: {ours:.0f}, against SwiftF0's {theirs:.0f}")


def instrumental(options: Options) -> None:
    """How often the setting is told rightly, and the notes found where nobody sings."""
    default, folder, rows = _models(options.model)[0], options.folder("karaoke"), defaultdict(list)
    for name in karaoke_names(options):
        voice, band = (read_audio(folder / x / f"{name}.opus")[0] for x in ("voice", "backing"))
        for label, audio in (("Voice", voice), ("Song", voice + band), ("Backing", band)):
            result = default(audio, sample_rate=SAMPLE_RATE)
            share = (result.notes.offset - result.notes.onset).sum() * SAMPLE_RATE / len(audio)
            rows[label].append([result.heard.mixture is not None, share])
    print_table(["", "Heard as accompanied", "Share of time in notes"], rows)


TABLES = karaoke, backed, charts, instrumental
