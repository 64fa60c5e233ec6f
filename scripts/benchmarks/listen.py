"""Notes as they are sung."""

import resource
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from mir_eval.transcription import match_note_onsets
from scipy.signal import resample_poly

from benchmarks.common import Options, print_table
from benchmarks.notes import as_notes, print_confidence
from sbs_torch import Listener
from sbs_torch._measures import note_scores
from sbs_torch._values import HOP, SAMPLE_RATE, Notes, hz_to_midi
from sbs_torch.features import Yin
from sbs_torch.features._live_sound import STEP_FRAMES, step_windows
from sbs_torch.io.audio.live import in_real_time
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.splits import split_recordings
from sbs_torch.io.tables.kinds import read_notes, read_singers
from sbs_torch.models.live.announcer import LATENCY, Announcer
from sbs_torch.models.live.ear import Belief, Ear
from sbs_torch.pipelines.listen.job import Transcript
from sbs_torch.pipelines.networks import model_of_kind
from sbs_torch.pipelines.transcribe.transcriber import Transcriber

_LATENCIES = (0.06, 0.1, 0.15, LATENCY, 0.3, 0.5)
_UNLABELLED_SECONDS = 30
_STEADY, _YIN_DELAY = 8, 0.025  # frames; seconds by which YIN's window passes its frame


class Said(NamedTuple):
    notes: Notes
    reported: np.ndarray


def announced(beliefs: Sequence[Belief], latency: float) -> Said:
    """What a ``Listener`` says, but for rounding. One pass of the network serves every latency."""
    announcer, notes, reported = Announcer(latency), [], []
    for step, belief in enumerate(beliefs, 1):
        for note in announcer.step(belief):
            notes.append(note)
            reported += [step * STEP_FRAMES * HOP] * (note.offset is None)
    notes += announcer.finish(len(beliefs) * STEP_FRAMES * HOP)
    rows = np.reshape([note[:5] for note in notes[1::2]], (-1, 5))
    return Said(Notes(*rows.T), np.array(reported))


def steady_runs(samples: np.ndarray) -> Said:
    """A tuner's rule: a note begins where YIN holds a new pitch for 80 ms.

    Our YIN looks 120 ms ahead to settle its octave, which is not counted in the delay.
    """
    hertz = Yin()(torch.from_numpy(samples)[None]).frequency[0].numpy()
    pitch = hz_to_midi(np.where(hertz > 0, hertz, np.nan))
    rows: list[list[float]] = []
    held = np.nan
    for stop in range(_STEADY, len(pitch)):
        run = pitch[stop - _STEADY : stop]
        if np.ptp(run) < 0.8 and not abs(run.mean() - held) < 0.8:
            held, onset = run.mean(), (stop - _STEADY - 2) * HOP
            if rows:
                rows[-1][1] = max(min(rows[-1][1], onset), rows[-1][0] + HOP)
            rows.append([max(onset, 0), stop * HOP, held])
        elif np.isnan(run[-2:]).all():
            held = np.nan
        elif not np.isnan(held):
            rows[-1][1] = stop * HOP
    notes = as_notes(rows)
    return Said(notes, notes.onset + (_STEADY + 1) * HOP + _YIN_DELAY)


def delays(said: Said, truth: Notes) -> np.ndarray:
    """From the true onset, where a note has one, and otherwise from its own."""
    onset = said.notes.onset.copy()
    if len(onset):
        spans = (np.stack([x.onset, x.offset], 1) for x in (truth, said.notes))
        for true, found in match_note_onsets(*spans):
            onset[found] = truth.onset[true]
    return said.reported - onset


def solo(options: Options) -> None:
    """Amateur sight-singing: accuracy and delay for each latency."""
    _measure(options, "solo", ".flac")


def lyrics(options: Options) -> None:
    """Songs with words, against their written pitch."""
    _measure(options, "lyrics", ".opus")


def karaoke(options: Options) -> None:
    """Unheard amateurs' pop songs, against the offline model's notes, as they have no others."""
    _measure(options, "karaoke", ".opus")


@torch.no_grad()
def _measure(options: Options, corpus: str, suffix: str) -> None:
    folder, network = options.folder(corpus), model_of_kind(options.model, "live")
    if labelled := corpus != "karaoke":
        names = options.names(corpus, suffix)
    else:
        voices = [path.stem for path in (folder / "voice").glob(f"*{suffix}")]
        names = getattr(split_recordings(voices, read_singers(folder)), options.split)
        folder = folder / "voice"
    offline, pairs = Transcriber(accompaniment="no"), []
    rows: dict[str, list] = defaultdict(list)
    waits: dict[str, list] = defaultdict(list)
    for name in names:
        samples = read_audio(folder / f"{name}{suffix}")[0]
        samples = samples if labelled else samples[: _UNLABELLED_SECONDS * SAMPLE_RATE]
        truth = later = offline(samples, sample_rate=SAMPLE_RATE).notes
        if labelled:
            truth = read_notes(folder / f"{name}.notes.csv")
            rows["`sbs transcribe`"].append([*note_scores(later, truth), len(later) / len(truth)])
        beliefs = Ear(network).hear(step_windows(torch.from_numpy(samples)[None])[0])
        found = {f"`--latency {latency}`": announced(beliefs, latency) for latency in _LATENCIES}
        for label, said in (found | {"YIN, steady for 80 ms": steady_runs(samples)}).items():
            rows[label].append([*note_scores(said.notes, truth), len(said.notes) / len(truth)])
            waits[label].extend(delays(said, truth))
        pairs.append((found[f"`--latency {LATENCY}`"].notes, truth))
    print_table([f"{len(names)} takes", "COn", "COnP", "COnPOff", "Notes to a true one"], rows)
    print_table(
        ["Delay", "Median, s", "95th percentile, s", "Within 150 ms", "Within 250 ms"],
        {
            label: [[*np.quantile(x, [0.5, 0.95]), *(np.c_[x] <= [0.15, 0.25]).mean(0)]]
            for label, x in waits.items()
        },
    )
    print_confidence(pairs)


def _singing(options: Options) -> np.ndarray:
    folder = options.folder("lyrics")
    takes = [read_audio(folder / f"{name}.opus")[0] for name in options.names("lyrics", ".opus")]
    return np.concatenate(takes)


def speed(options: Options) -> None:
    """The process's CPU time over 30 s of singing, with torch's own choice of threads."""
    audio, rows = _singing(options)[: 30 * SAMPLE_RATE], {}
    for label, rate, chunk, paced in [
        ("16 kHz in chunks of 10 ms", 16000, 160, False),
        ("48 kHz in chunks of 256 samples", 48000, 256, False),
        ("16 kHz in chunks of 10 ms, in real time", 16000, 160, True),
    ]:
        samples = resample_poly(audio, rate // SAMPLE_RATE, 1)
        chunks = np.split(samples, range(chunk, len(samples), chunk))
        listener, began = Listener(rate, model=options.model), time.process_time()
        for block in in_real_time(chunks, rate) if paced else chunks:
            listener.push(block)
        rows[label] = [(time.process_time() - began) * rate / len(samples)]
    print_table(["Input", "Share of one core"], rows)


def hour(options: Options) -> None:
    """An hour of singing in chunks of 20 ms, with its notes kept as the command keeps them."""
    audio, listener, kept = _singing(options), Listener(model=options.model), Transcript()
    chunks, began = audio[: len(audio) // 320 * 320].reshape(-1, 320), time.process_time()
    print("\n| Minutes heard | Notes | Share of one core | Process peak, MB |\n|---|---|---|---|")
    for step in range(1, 180_001):
        kept.add(listener.push(chunks[step % len(chunks)]))
        if step in (15_000, 90_000, 180_000):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
            share = (time.process_time() - began) / (0.02 * step)
            print(f"| {step // 3000} | {len(kept.notes)} | {share:.3f} | {peak:.1f} |", flush=True)


TABLES = hour, speed, solo, lyrics, karaoke
