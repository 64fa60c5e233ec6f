"""Notes as they are sung: the class, the command, and the microphone."""

import io
import json
import os
import re
import signal
import sys
import threading
import tracemalloc
from ctypes.util import find_library
from pathlib import Path
from types import SimpleNamespace

import mido
import numpy as np
import pretty_midi
import pytest
import soundfile
from rich.console import Console
from scipy.signal import resample_poly
from tones import RATE, voice, with_hiss

from sbs_torch import InputError, Listener
from sbs_torch.cli import listen as command
from sbs_torch.cli.pitch_line import PitchLine
from sbs_torch.io.audio import live
from sbs_torch.pipelines.streaming import until_stopped

TUNE, ONSETS = [57, 60.25, 60.25, 64, 62], 0.3 + 0.4 * np.arange(5)
SUNG = (2**15 * with_hiss(voice(TUNE, 0.4, 0.07, 0.3, gains=[0, 0, 0, -12, 0]))).astype("<i2")


def heard(samples, rate=RATE, cuts=(), **options):
    listener = Listener(rate, **options)
    events = [event for chunk in np.split(samples, cuts) for event in listener.push(chunk)]
    return events + listener.finish()


@pytest.fixture(scope="module")
def events():
    return heard(SUNG)


def pipe(monkeypatch, data):
    stream = io.BytesIO(data) if isinstance(data, bytes) else data
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=stream))


def printed(run):
    return [json.loads(line) for line in run.out.splitlines()]


def as_json(events):
    return [{key: x for key, x in event._asdict().items() if x is not None} for event in events]


def test_each_note_is_announced_in_time_and_ends_as_it_began(events):
    starts, ends = events[::2], events[1::2]
    assert [event.event for event in events] == ["start", "end"] * 5
    np.testing.assert_allclose([x.onset for x in starts], ONSETS, atol=0.03)
    np.testing.assert_allclose([x.offset for x in ends], ONSETS + 0.33, atol=0.05)
    np.testing.assert_allclose([x.pitch for x in starts], TUNE, atol=0.3)  # vibrato is 0.2
    assert [x.midi for x in starts] == [57, 60, 60, 64, 62]
    assert all(0 < x.reported - x.onset <= 0.221 for x in starts)
    assert starts[3].velocity == pytest.approx(starts[2].velocity / 2, abs=12)  # 12 dB down
    for start, end in zip(starts, ends, strict=True):
        assert end._replace(event="start", reported=start.reported, offset=None) == start


def test_nothing_depends_on_the_cuts_or_on_later_audio():
    rng = np.random.default_rng(0)
    mono = resample_poly(SUNG[:24000] / 2**15, 441, 160)
    stereo = np.stack([mono, -0.5 * mono], 1)
    whole = heard(stereo, 44100)
    cuts = np.sort([0, 1, 2, 2, *rng.integers(len(stereo), size=300)])
    assert len(whole) == 6
    assert heard(stereo, 44100, cuts) == whole
    for index in (0, 1, 2):
        needed, listener = round(whole[index].reported * 44100), Listener(44100)
        assert listener.push(stereo[: needed - 1]) == whole[:index]
        assert listener.push(stereo[needed - 1 : needed]) == [whole[index]]
    assert [x.event for x in listener.finish()] == ["end"]


def test_a_shorter_latency_announces_sooner(events):
    hasty = heard(SUNG[:16000], latency=0.08)
    np.testing.assert_allclose([x.pitch for x in hasty[::2]], TUNE[:2], atol=0.5)
    assert all(x.reported < y.reported for x, y in zip(hasty[::2], events[::2], strict=False))


@pytest.mark.parametrize(("pitch", "gain"), [(40, 1), (76, 1e-3), (88, 3)])
def test_a_bass_a_faint_child_and_a_whistle_are_heard(pitch, gain):
    samples = gain * with_hiss(voice([pitch], 0.4, lead=0.2, partials=1 if pitch > 84 else 12))
    assert [x.pitch for x in heard(samples)] == pytest.approx([pitch] * 2, abs=0.2)


def test_silence_and_noise_have_no_notes_and_leave_nothing_behind():
    listener, noise = Listener(), with_hiss(np.zeros(3 * RATE), 0.05)
    assert listener.push(np.zeros(8000)) + listener.push(noise) == []
    tracemalloc.start()
    try:
        sizes = [(listener.push(noise), tracemalloc.get_traced_memory()[0]) for _ in range(4)]
    finally:
        tracemalloc.stop()
    assert [found for found, _ in sizes] == [[]] * 4
    assert sizes[3][1] - sizes[1][1] < 40_000  # their samples are 384,000


def test_bad_arguments_and_samples_are_refused():
    for options, message in [
        ({"latency": 150}, "latency must be from 0.06 to 0.5 s"),
        ({"latency": float("nan")}, "latency"),
        ({"sample_rate": 44.1}, "sample rate"),
        ({"model": "paper"}, "unknown model"),
    ]:
        with pytest.raises(InputError, match=message):
            Listener(**options)
    listener = Listener()
    for samples, message in [(np.full(9, np.nan), "NaN"), (np.zeros((2, 999)), "channels")]:
        with pytest.raises(InputError, match=message):
            listener.push(samples)
    assert listener.finish() == []
    with pytest.raises(InputError, match="finished"):
        listener.push(np.zeros(9))


def test_a_file_and_a_pipe_give_the_same_lines_and_files(sbs, monkeypatch, events):
    soundfile.write("take.wav", SUNG, RATE)
    assert printed(sbs("listen", "take.wav", "-o", "out")) == as_json(events)
    table = np.genfromtxt("out/take.notes.csv", delimiter=",", names=True)
    assert table.dtype.names == ("onset", "offset", "pitch", "midi", "confidence", "reported")
    pairs = zip(events[::2], events[1::2], strict=True)
    assert table.tolist() == [(*end[2:7], start.reported) for start, end in pairs]
    played = pretty_midi.PrettyMIDI("out/take.mid").instruments[0].notes
    np.testing.assert_allclose(
        [(x.start, x.end, x.pitch, x.velocity) for x in played],
        [(x.onset, x.offset, x.midi, x.velocity) for x in events[1::2]],
        atol=0.002,
    )

    pipe(monkeypatch, SUNG.tobytes())
    assert printed(sbs("listen", "-", "-o", "out")) == as_json(events)
    pipe(monkeypatch, b"")
    assert "0 notes -> out/live-2.notes.csv" in sbs("listen", "-", "-o", "out").err
    assert Path("out/live.notes.csv").read_text() == Path("out/take.notes.csv").read_text()


@pytest.mark.parametrize(("fault", "status"), [(KeyboardInterrupt, 0), (OSError("unplugged"), 1)])
def test_the_notes_are_kept_and_the_port_is_silenced_however_it_ends(
    sbs, monkeypatch, fault, status
):
    class Broken(io.BytesIO):
        def read1(self, size):
            if not (data := super().read1(size)):
                raise fault
            return data

    sent = []
    port = SimpleNamespace(send=sent.append, close=lambda: sent.append("closed"))
    monkeypatch.setattr(mido, "get_output_names", lambda: ["Through 14:0", "FLUID Synth 128:0"])
    monkeypatch.setattr(mido, "open_output", lambda *name, virtual: sent.extend(name) or port)
    pipe(monkeypatch, Broken(SUNG[:15200].tobytes()))
    assert sbs("listen", "-", "-o", "out", "--midi-port", "fluid").status == status
    table = np.genfromtxt("out/live.notes.csv", delimiter=",", names=True)
    assert (table["midi"].tolist(), table["offset"][-1]) == ([57, 60], 0.95)
    assert (sent[0], sent[-1]) == ("FLUID Synth 128:0", "closed")
    keys = [(kind, key) for key in (57, 60) for kind in ("note_on", "note_off")]
    assert [(message.type, message.note) for message in sent[1:-1]] == keys
    assert "could be any of" in sbs("listen", "-", "--midi-port", ":0").err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_waits_for_the_block_in_hand(number):
    done, usual = [], signal.getsignal(number)
    with until_stopped(range(9)) as blocks:
        for block in blocks:
            if block == 2:
                signal.raise_signal(number)
            done.append(block)
    assert (done, signal.getsignal(number)) == ([0, 1, 2], usual)


def test_the_pitch_line_shows_each_note_in_its_row():
    listener, line = Listener(), PitchLine(Console(file=io.StringIO(), width=80, height=24))
    line.tell("take", listener.push(SUNG[:28800]), listener.contour)
    *rows, caption = line.picture(50, 19)
    rows = {row[:4].strip(): row[5:] for row in rows}
    shaded = {name: re.findall("m([^\x1b]+)\x1b.0m", row) for name, row in rows.items()}
    assert {name: len(x) for name, x in shaded.items() if x} == {"E4": 1, "C4": 2, "A3": 1}
    assert shaded["A3"][0].count("─") >= 4
    assert shaded["C4"][0].count("▔") >= 4  # 25 cents sharp
    assert {len(re.sub("\x1b.*?m", "", row)) for row in rows.values()} == {45}
    assert "E4" in caption


def test_an_overflow_is_reported_and_later_notes_keep_their_times(sbs, monkeypatch, events):
    def readings(*_):
        for end in [*range(160, 12000, 160), *range(22400, len(SUNG), 160)]:
            yield live.Reading(SUNG[end - 160 : end, None], end == 22400, 100 + end / RATE)

    monkeypatch.setitem(sys.modules, "sounddevice", SimpleNamespace(PortAudioError=OSError))
    monkeypatch.setattr(live, "_readings", readings)
    run = sbs("listen", "--mic")
    assert "overflowed at 0.74 s; the 0.65 s that were lost" in run.err
    assert {"event": "overflow", "time": 0.74, "seconds": 0.65} in printed(run)
    assert printed(run)[-1]["onset"] == pytest.approx(events[-1].onset, abs=0.01)


def test_the_microphone_through_the_real_library_until_ctrl_c(sbs, monkeypatch, events):
    """ALSA's file plugin is the only device that PortAudio is shown, and it plays the tune."""
    if sys.platform != "linux" or not find_library("portaudio"):
        pytest.skip("the virtual device needs ALSA and libportaudio2")
    np.append(SUNG / 2**15, np.zeros(30 * RATE)).astype("<f4").tofile("sung.raw")
    Path("alsa.conf").write_text(
        f'pcm.default {{ type file slave.pcm {{ type null }} format raw file "{os.devnull}" '
        f'infile "{Path("sung.raw").resolve()}" }}'
    )
    monkeypatch.setenv("ALSA_CONFIG_PATH", str(Path("alsa.conf").resolve()))
    monkeypatch.setenv("JACK_DEFAULT_SERVER", f"sbs-test-{os.getpid()}-none")
    monkeypatch.setenv("JACK_NO_START_SERVER", "1")
    show = command._print_json

    def stop_at_the_last(**fields):
        show(**fields)
        if fields["reported"] >= events[-1].reported:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(command, "_print_json", stop_at_the_last)
    (timer := threading.Timer(120, os.kill, (os.getpid(), signal.SIGINT))).start()
    try:
        run = sbs("listen", "--mic", "-o", "out")
    finally:
        timer.cancel()
    assert (run.status, printed(run)) == (0, as_json(events)), run.err
    assert len(Path("out/live.notes.csv").read_text().splitlines()) == 6
