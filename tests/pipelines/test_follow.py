"""Following a piece that is played with plain harmonic tones."""

import io
import json
import sys
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import mido
import numpy as np
import pytest
import soundfile

from sbs_torch import BatchFollower, Follower, Notes
from sbs_torch._measures import following_scores
from sbs_torch.io.exports.midi import write_midi
from sbs_torch.io.tables.kinds import read_columns

RNG = np.random.default_rng(0)
CHORDS = np.stack([RNG.integers(60, 77, 40), RNG.integers(43, 58, 40)], 1)
QUARTERS = np.append(0, np.cumsum(RNG.choice([0.5, 1], 40)))  # at 120 BPM


@pytest.fixture
def score(tmp_path):
    lines = {
        str(part): Notes(QUARTERS[:-1] / 2, QUARTERS[1:] / 2, line * 1.0, line, np.ones(40))
        for part, line in enumerate(CHORDS.T)
    }
    write_midi(tmp_path / "piece.mid", lines, None)
    return tmp_path / "piece.mid"


def played(order=range(20), beat=0.5, cents=0, pauses=(), rate=16000):
    """Samples, and the time of each chord."""
    pieces, times = [np.zeros(0)], []
    for index in order:
        pieces.append(np.zeros(3 * rate * (index in pauses)))
        times.append(sum(map(len, pieces)) / rate)
        time = np.arange(round(np.diff(QUARTERS)[index] * beat * rate)) / rate
        hz = 440 * 2 ** ((CHORDS[index] - 69 + np.resize(cents, 40)[index] / 100) / 12)
        partials = sum(np.sin(2 * np.pi * k * hz[:, None] * time).sum(0) / k for k in range(1, 6))
        pieces.append(0.1 * partials * np.exp(-2 * time))
    samples = np.concatenate(pieces)
    return (samples + np.random.default_rng(0).normal(0, 5e-4, len(samples))).astype(
        np.float32
    ), np.array(times)


def reports(score, samples, *arguments, **options):
    follower = Follower(score, *arguments, **options)
    follower.push(samples)
    return np.array(follower.reports)


@pytest.mark.parametrize(
    "manner", [{}, {"beat": 0.25}, {"beat": 1.0}, {"cents": 50}, {"cents": -50}, {"pauses": (0, 9)}]
)
def test_onsets_and_tempo_are_followed(score, manner):
    samples, times = played(**manner)
    time, quarter, bpm, confidence = reports(score, samples).T[:4]
    assert following_scores(time, quarter, times, QUARTERS[:20])[0] >= 0.85
    assert bpm[-1] == pytest.approx(60 / manner.get("beat", 0.5), rel=0.1)
    assert confidence[-1] > 0.5 and (quarter[time < times[0]] == -1).all()


@pytest.mark.parametrize(
    "order", [[*range(8), *range(22, 34)], [*range(15), *range(12)], range(20, 34)]
)
def test_it_recovers_from_a_jump(score, order):
    last = reports(score, played(order)[0])[-1]
    assert QUARTERS[order[-1]] <= last[1] < QUARTERS[order[-1] + 1]


@pytest.mark.parametrize("cents", [np.full(20, -200), np.full(20, 500), np.linspace(0, -150, 20)])
def test_chords_are_followed_in_another_key(score, cents):
    samples, times = played(cents=cents)
    follower = Follower(score)
    last = follower.push(samples)
    time, quarter = np.array(follower.reports).T[:2]
    assert following_scores(time, quarter, times, QUARTERS[:20])[1] >= 0.9
    assert last.transposition == pytest.approx(cents[-1] / 100, abs=0.5)


def test_wrong_notes_change_neither_the_key_nor_the_place_for_a_repeat_without_them(tmp_path):
    written = np.concatenate([CHORDS[:24], CHORDS[:24]])
    written[3:24:3] += 2
    edges = np.append(QUARTERS[:24], QUARTERS[24] + QUARTERS[:25]) / 2
    rows = (f"{edges[n]},{edges[n + 1]},{x}\n" for n, chord in enumerate(written) for x in chord)
    (score := tmp_path / "twice.csv").write_text("onset,offset,pitch\n" + "".join(rows))
    follower = Follower(score)
    last = follower.push(played(range(24))[0])
    assert QUARTERS[23] <= last.quarter < QUARTERS[24]
    assert max(abs(report.transposition) for report in follower.reports) < 0.5


def test_other_music_has_little_confidence(score):
    assert reports(score, played(RNG.permutation(40)[:20], cents=100)[0])[40:, 3].mean() < 0.35


def test_the_published_model_follows_a_steady_performance(score):
    samples, times = played(beat=0.55)
    time, quarter = reports(score, samples, model="paper").T[:2]
    assert following_scores(time, quarter, times, QUARTERS[:20])[2] >= 0.9


@pytest.mark.parametrize(
    ("model", "rate"), [("default", 16000), ("default", 44100), ("paper", 16000)]
)
def test_reports_depend_on_neither_later_audio_nor_the_chunks(score, model, rate):
    samples = played(range(6), rate=rate)[0]
    whole = reports(score, samples, rate, model=model)
    # Exactly the audio that a report claims to have heard is enough to make it.
    cut = round(whole[7, 0] * rate)
    np.testing.assert_array_equal(reports(score, samples[:cut], rate, model=model), whole[:8])
    follower, chunked = Follower(score, rate, model=model), []
    for first, stop in pairwise(
        [0, 0, 1, *np.sort(RNG.integers(1, len(samples), 90)), len(samples)]
    ):
        follower.push(samples[first:stop])
        chunked += follower.reports
    np.testing.assert_array_equal(chunked, whole)


def test_a_batch_is_its_streams_and_prediction_runs_ahead(score, tmp_path):
    (other := tmp_path / "other.csv").write_text("onset,offset,pitch\n0,1,60\n1,2,64\n")
    streams = np.stack([played()[0][:60000], played(beat=0.7)[0][:60000]])
    batch = BatchFollower([score, other])
    for found, path, samples in zip(batch.push(streams), (score, other), streams, strict=True):
        np.testing.assert_allclose(found, reports(path, samples), atol=0.02)
    now, soon = (batch.predict(seconds)[0] for seconds in (0, 0.5))
    assert soon.quarter - now.quarter == pytest.approx(1, abs=0.1)


def test_the_command_reads_a_file_a_pipe_and_a_microphone(sbs, score, monkeypatch):
    samples = (played(range(8))[0] * 2**15).astype("<i2")
    soundfile.write("piece.wav", samples, 16000)
    assert "reached bar 2 of piece.mid" in sbs("follow", "piece.wav", "-o", "out", "--plot").out
    table = read_columns(Path("out/piece.follow.csv"), ["time", "quarter", "bpm", "confidence"])
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(samples.tobytes())))
    lines = sbs("follow", "-", "--score", score, "--json").out.splitlines()
    assert [json.loads(line)["quarter"] for line in lines] == table["quarter"].tolist()

    class Microphone(io.BytesIO):
        def read(self, count):
            if not (data := super().read(2 * count)):
                raise KeyboardInterrupt
            return np.frombuffer(data, "<i2")[:, None] / 2**15, False

    device = SimpleNamespace(
        InputStream=lambda **_: Microphone(samples.tobytes()), PortAudioError=OSError
    )
    monkeypatch.setitem(sys.modules, "sounddevice", device)
    assert sbs("follow", "--mic", score, "-o", "live").status == 0
    assert Path("live/piece.follow.csv").read_text() == Path("out/piece.follow.csv").read_text()
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    assert "[mic]" in sbs("follow", "--mic", score).err


def test_a_score_with_no_notes_or_no_rhythm_is_refused(sbs):
    soundfile.write("a.wav", np.zeros(999), 16000)
    mido.MidiFile(tracks=[mido.MidiTrack()]).save("empty.mid")
    Path("list.csv").write_text("pitch\n60\n62\n")
    assert "empty.mid: the score has no notes" in sbs("follow", "a.wav", "--score", "empty.mid").err
    assert (
        "list.csv: has pitches but no rhythm" in sbs("follow", "a.wav", "--score", "list.csv").err
    )


def test_training_gives_a_model_that_follows(sbs, score):
    samples, times = played()
    Path("follow").mkdir()
    for name in ("a", "b"):
        soundfile.write(f"follow/{name}.wav", samples, 16000)
        Path(f"follow/{name}.mid").write_bytes(score.read_bytes())
        np.savetxt(
            f"follow/{name}.truth.csv",
            np.c_[times, QUARTERS[:20]],
            "%.3f",
            ",",
            header="time,quarter",
            comments="",
        )
    small = (
        "data.hold_out=[b]",
        "data.copies=0",
        "data.steps_per_epoch=1",
        "trainer.enable_progress_bar=false",
    )
    run = sbs("train", "experiment=follower", "data.root=.", "output=run", *small)
    assert "validation/300ms: 1.000" in run.out, run.err
    assert reports(score, samples, model="run/model.safetensors")[-1, 1] >= QUARTERS[19]
