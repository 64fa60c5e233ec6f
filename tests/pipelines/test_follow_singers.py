"""Following a synthesised singer, in other keys and over a piano."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch

from sbs_torch import BatchFollower, Follower, InputError, Notes, Position
from sbs_torch._measures import following_scores
from sbs_torch.io.exports.midi import write_midi
from sbs_torch.io.tables.kinds import read_columns
from sbs_torch.models._voice import sing_notes
from sbs_torch.models.follower import _listeners
from sbs_torch.pipelines.follow.trace import Trace

TUNE = np.array([67, 69, 71, 67, 74, 72, 71, 71, 69, 64, 66, 67, 76, 74, 71, 72, 69, 62, 66, 67])
QUARTERS = np.append(0, np.cumsum(np.resize([1, 0.5, 0.5, 1, 0.75], 20)))  # at 120 BPM
TIMES = 1 + 0.45 * QUARTERS
NOTES = Notes(TIMES[:-1], TIMES[1:], TUNE * 1.0, TUNE, np.ones(20))
SHIFTS = {
    "an octave down": -12,
    "a fourth down": -5,
    "between two keys": -9.5,
    "sinking": np.linspace(-12, -14, 20),
}


def sung(pitch):
    return sing_notes(replace(NOTES, pitch=pitch * 1.0), torch.Generator().manual_seed(0)).numpy()


def struck(pitches, every, count):
    """A row of ``pitches`` each ``every`` seconds, on plain decaying tones."""
    time = np.arange(round(every * 16000)) / 16000
    hz = 440 * 2 ** ((np.asarray(pitches)[..., None] - 69) / 12)
    chords = sum(np.sin(2 * np.pi * k * hz * time).sum(1) / k**1.5 for k in range(1, 6))
    return np.resize(chords * np.exp(-3 * time), count).astype(np.float32)


@pytest.fixture(scope="module")
def score(tmp_path_factory):
    path = tmp_path_factory.mktemp("score") / "tune.mid"
    write_midi(
        path, {"voice": replace(NOTES, onset=QUARTERS[:-1] / 2, offset=QUARTERS[1:] / 2)}, None
    )
    return path


@pytest.fixture(scope="module")
def followed(score):
    takes = {name: sung(TUNE + shift) for name, shift in SHIFTS.items()}
    voice = takes["a fourth down"]
    piano = struck([[38, 57, 62, 66], [43, 59, 62, 67], [45, 57, 61, 64]], 0.7, len(voice))
    takes["over a piano"] = voice + piano * voice.std() / piano.std()
    takes["another tune"] = sung(np.random.default_rng(0).integers(52, 68, 20))
    streams = BatchFollower([score] * len(takes)).push(np.stack(list(takes.values())))
    return dict(zip(takes, streams, strict=True))


@pytest.mark.parametrize("name", [*SHIFTS, "over a piano"])
def test_the_place_and_the_key_are_found(followed, name):
    reports = followed[name]
    time, quarter = np.array(reports).T[:2]
    assert following_scores(time, quarter, TIMES[:-1], QUARTERS[:-1])[1] >= 0.9
    assert (quarter[time < 0.8] == -1).all()
    assert reports[-1].transposition == pytest.approx(np.min(SHIFTS.get(name, -5)), abs=0.5)
    assert reports[-1].confidence > 0.8 and not any(report.lost for report in reports)


def test_the_summary_tells_of_a_drift_and_of_being_lost(followed, score):
    def summary(name):
        trace = Trace(keep=False)
        for report in followed[name]:
            trace.add(report)
        return trace.summary("take.wav", score)

    assert summary("a fourth down") == ("reached bar 4 of tune.mid, 5 semitones lower", ())
    assert "at first and 1 octave and 2 semitones lower at the end" in summary("sinking").text
    (warning,) = summary("another tune").warnings
    assert warning.startswith("take.wav: lost its place in tune.mid at ")


JUMPS = {  # the notes of the score that are sung; the last fourteen take five seconds
    "a skip": [*range(8), *range(40, 54)],
    "a repeat": [*range(14), *range(2, 16)],
    "a start in the middle": [*range(30, 44)],
    "a skip over a piano": [*range(8), *range(24, 38)],
    "a skip in one of three verses": [*range(8), *range(24, 38)],
    "a pause and a wrong note": [*range(16)],
}


@pytest.fixture(scope="module")
def jumped(tmp_path_factory):
    """Each take's reports, the time of each of its notes, and that note's place in the score."""
    rng = np.random.default_rng(0)
    tune, values = rng.choice([62, 64, 66, 67, 69, 71, 72, 74], 60), rng.choice([0.5, 0.5, 1.5], 60)
    edges, folder = np.append(0, np.tile(values, 3).cumsum()), tmp_path_factory.mktemp("jumps")
    for count in (60, 180):
        line, times = np.resize(tune, count), edges[: count + 1] / 2
        notes = Notes(times[:-1], times[1:], 1.0 * line, line, np.ones(count))
        write_midi(folder / f"{count}.mid", {"voice": notes}, None)
    takes, truths = np.zeros((len(JUMPS), 12 * 16000), np.float32), []
    for take, (name, order) in zip(takes, JUMPS.items(), strict=True):
        pitch, lengths = tune[order] - 5.0, 0.42 * values[order]
        onset = 0.3 + lengths.cumsum() - lengths
        if "pause" in name:
            onset[8:], pitch[11] = onset[8:] + 4, pitch[11] + 3
        notes = Notes(onset, onset + lengths, pitch, tune[order], lengths)
        voice = sing_notes(notes, torch.Generator().manual_seed(0)).numpy()
        piano = struck([[38, 57, 62, 66], [45, 57, 61, 64]], 0.7, len(voice))
        take[: len(voice)] = voice + ("piano" in name) * piano * voice.std() / piano.std()
        truths.append((onset, edges[order]))
    streams = BatchFollower([folder / f"{180 if 'verses' in x else 60}.mid" for x in JUMPS]).push(
        takes
    )
    return {name: (x, *truth) for name, x, truth in zip(JUMPS, streams, truths, strict=True)}


@pytest.mark.parametrize("name", list(JUMPS)[:-1])
def test_a_singer_who_jumps_is_found_again_and_doubted_until_then(jumped, name):
    reports, onset, place = jumped[name]
    time, quarter, _, confidence = np.array(reports).T[:4]
    assert onset[-4] - onset[-14] < 5
    heard = np.searchsorted(time, onset[-4:] + 0.15)
    assert (place[-4:] <= quarter[heard]).all() and (quarter[heard] < place[-4:] + 0.5).all()
    last = reports[heard[-1]]
    assert last.confidence > (0.5 if "verses" in name else 0.95)
    assert not last.lost and abs(last.transposition + 5) < 0.5
    assert confidence[(time > onset[-14] + 0.3) & (time < onset[-4])].min() < 0.3


def test_a_pause_and_a_wrong_note_are_no_jump(jumped):
    reports, onset, place = jumped["a pause and a wrong note"]
    time, quarter = np.array(reports).T[:2]
    assert following_scores(time, quarter, onset, place)[1] == 1
    assert (np.diff(quarter) >= 0).all() and not any(report.lost for report in reports)


def test_the_command_reports_the_octave(sbs, score, followed, tmp_path):
    soundfile.write("low.wav", sung(TUNE - 12)[:64_000], 16000, "FLOAT")
    run = sbs("follow", "low.wav", "--score", score, "-o", "out", "--json")
    assert "1 octave lower" in run.out + run.err
    last, path = json.loads(run.out.splitlines()[99]), tmp_path / "out/low.follow.csv"
    assert path.read_text().startswith("time,quarter,bpm,confidence,bar,beat,transposition,lost\n")
    assert last["lost"] is False
    assert read_columns(path, ["transposition"])["transposition"][-1] == last["transposition"]
    # In a batch, the same stream got the same.
    assert last["quarter"] == pytest.approx(followed["an octave down"][99].quarter, abs=0.05)


@pytest.mark.parametrize("line", [TUNE[:14], TUNE[:14] + 27], ids=["passed over", "too high"])
def test_an_instrument_that_is_no_voice_is_followed_by_its_templates(tmp_path, monkeypatch, line):
    if line.max() < 90:
        folded = _listeners.folded
        monkeypatch.setattr(
            _listeners, "folded", lambda x: folded(x._replace(voiced=x.voiced - 30))
        )
    rows = "".join(f"{n / 4},{(n + 1) / 4},{pitch}\n" for n, pitch in enumerate(line))
    (score := tmp_path / "line.csv").write_text(f"onset,offset,pitch\n{rows}")
    time = np.arange(4000) / 16000
    samples = (
        np.sin(2 * np.pi * 440 * 2 ** ((line[:, None] - 69) / 12) * time) * np.hanning(4000) ** 0.2
    )
    last = Follower(score).push(samples.ravel())
    assert 6.5 <= last.quarter < 7 and abs(last.transposition) < 0.5
    with pytest.raises(InputError, match="unknown performer 'flute'"):
        Follower(score, performer="flute")


def test_a_position_is_still_six_numbers(followed):
    position = followed["an octave down"][-1]
    time, quarter, bpm, confidence, bar, beat = position
    assert position == Position(time, quarter, bpm, confidence, bar, beat)
    for copy in (pickle.loads(pickle.dumps(position)), position._replace(bar=9)):
        assert copy.transposition == position.transposition < -11
