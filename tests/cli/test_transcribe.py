from pathlib import Path

import numpy as np
import pretty_midi
import pytest

from sbs_torch._measures import note_scores
from sbs_torch._values import Notes, midi_to_hz
from sbs_torch.io.audio.recordings import write_audio
from sbs_torch.io.tables.kinds import read_notes, write_table
from sbs_torch.pipelines.demo import _f_measure

MELODY = [60, 64, 67, 65]
FREQUENCY = np.r_[np.zeros(50), midi_to_hz(np.repeat(MELODY, 50)), np.zeros(50)]


def save_f0(name):
    write_table(Path(name), {"time": np.arange(len(FREQUENCY)) / 100, "frequency": FREQUENCY})


def save_audio(name):
    frequency = np.repeat(FREQUENCY, 160)
    phase = 2 * np.pi * frequency.cumsum() / 16000
    wave = sum(np.sin(k * phase) / k for k in range(1, 6))
    write_audio(Path(name), 0.2 * wave * (frequency > 0), 16000)


def melody(name):
    return read_notes(Path(name)).midi.tolist()


def test_a_bad_file_gets_one_line_and_the_batch_goes_on(sbs):
    save_audio("in/good.wav")
    save_f0("in/table.f0.csv")
    Path("in/[bold]bad.wav").write_text("These are the lyrics.")
    run = sbs("transcribe", "in", "absent.wav", "-o", "out")
    bad, absent = run.err.splitlines()
    assert run.status == 1
    assert "[bold]bad.wav: not audio" in bad
    assert "absent.wav: no such file" in absent
    assert "2 of 4" in run.out
    assert melody("out/good.notes.csv") == melody("out/table.notes.csv") == MELODY
    assert [n.pitch for n in pretty_midi.PrettyMIDI("out/good.mid").instruments[0].notes] == MELODY


@pytest.mark.parametrize(
    "options", [[], ["--beats", "auto"], ["--bpm", 90, "--format", "musicxml"]]
)
def test_silence_gives_no_notes(sbs, options):
    for samples in (0, 40, 16000):
        write_audio(Path(f"in/{samples}.wav"), np.zeros(samples), 16000)
    Path("in/table.f0.csv").write_text("time,frequency\n")
    run = sbs("transcribe", "in", "-o", "out", *options)
    assert (run.status, run.err) == (0, "")
    assert [melody(path) for path in Path("out").glob("*.notes.csv")] == [[]] * 4


def test_companion_beats_are_used_and_reported_unless_declined(sbs):
    save_f0("a.f0.csv")
    write_table(Path("a.beats.csv"), {"time": np.arange(7) / 2})
    run = sbs("transcribe", "a.f0.csv", "-o", "out", "--format", "csv,musicxml", "--plot")
    assert (run.status, run.err) == (0, "")
    assert "beats from a.beats.csv" in run.out
    assert melody("out/a.notes.csv") == MELODY
    written = {path.name for path in Path("out").glob("a.*")}
    assert written == {"a.notes.csv", "a.mid", "a.musicxml", "a.png"}
    run = sbs("transcribe", "a.f0.csv", "-o", "out", "--format", "musicxml", "--beats", "none")
    assert run.status == 2
    assert "a score or a metre needs beats" in run.err


@pytest.mark.parametrize("name", ["a.notes.csv", "a.mid"])
def test_a_reference_beside_the_input_is_kept(sbs, name):
    save_f0("a.f0.csv")
    Path(name).write_text("reference")
    run = sbs("transcribe", ".", "-o", ".")
    assert run.status == 1
    assert f"{name}: will not be overwritten" in run.err
    assert Path(name).read_text() == "reference"
    assert len(list(Path().iterdir())) == 2


def test_a_rerun_in_place_gives_the_same_files(sbs):
    save_f0("a.f0.csv")
    results = []
    for _ in range(2):
        assert sbs("transcribe", ".", "-o", ".", "--bpm", 120).status == 0
        results.append({path: path.read_bytes() for path in Path().iterdir()})
    assert results[0] == results[1]


def test_namesakes_do_not_collide(sbs):
    save_f0("x/a.f0.csv")
    save_f0("y/a.f0.csv")
    assert sbs("transcribe", "x", "y", "-o", "out").status == 0
    assert melody("out/x_a.notes.csv") == melody("out/y_a.notes.csv") == MELODY


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (["--format", "pdf"], 2, "'pdf' is not one of"),
        (["--bpm", "nan"], 2, "not between"),
        (["--bpm", "90", "--beats", "auto"], 2, "not both"),
        (["--beats", "absent.csv"], 1, "absent.csv: no such file"),
        (["--model", "nonesuch"], 1, "nonesuch"),
        (["--device", "abacus"], 1, "abacus"),
    ],
)
def test_a_wrong_option_stops_before_any_work(sbs, options, status, message):
    save_f0("a.f0.csv")
    run = sbs("transcribe", "a.f0.csv", "-o", "out", *options)
    assert run.status == status
    assert message in run.err
    assert not Path("out").exists()


def test_the_demo_hears_what_it_sang(sbs):
    run = sbs("demo", "-o", "out")
    assert (run.status, run.err) == (0, "")
    assert all(Path("out", name).exists() for name in ("demo.wav", "demo.mid", "demo.png"))
    assert melody("out/demo.notes.csv")[:7] == [62, 64, 66, 62, 66, 67, 69]


def test_the_demo_scores_as_mir_eval_does():
    rng, onset = np.random.default_rng(0), 0.3 + 0.275 * np.arange(16)
    sung = Notes(onset, onset + 0.2, np.full(16, 60.0), np.full(16, 60), np.ones(16))
    onset, pitch = np.sort(rng.choice(onset, 40) + rng.normal(0, 0.05, 40)), rng.normal(60, 0.5, 40)
    heard = Notes(onset, onset + 0.1, pitch, np.full(40, 60), np.ones(40))
    assert 0 < _f_measure(heard, sung) == pytest.approx(note_scores(heard, sung).conp)
