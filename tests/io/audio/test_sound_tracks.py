"""Sound in videos: its place on the file's clock, and its loudspeakers."""

from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile

from sbs_torch._values import InputError
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.audio.timeline import on_the_clock

RATE = 48000


def tone(hz, seconds=1.0):
    return (0.2 * np.sin(2 * np.pi * hz * np.arange(round(seconds * RATE)) / RATE)).astype("f")


def video(path, codec, start=0.0, gap=0.0, origin=0.0, picture=True):
    """Three seconds of sound with a beep at 0.5 and 2.5, whose later half comes ``gap`` late."""
    samples = np.zeros(3 * RATE, np.float32)
    samples[RATE // 2 :][: RATE // 5] = samples[5 * RATE // 2 :][: RATE // 5] = tone(440, 0.2)
    with av.open(str(path), "w") as container:
        packets, sound = [], container.add_stream(codec, rate=RATE, layout="mono")
        if picture:
            kind = "mpeg2video" if path.suffix == ".ts" else "mpeg4"
            film = container.add_stream(kind, rate=25, width=16, height=16)
            for index in range(25):
                frame = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
                frame.pts = round(25 * origin) + index
                packets += film.encode(frame)
            packets += film.encode(None)
        frame = av.AudioFrame.from_ndarray(samples[None], format="fltp", layout="mono")
        frame.rate, frame.pts, frame.time_base = RATE, 0, Fraction(1, RATE)
        for packet in [*sound.encode(frame), *sound.encode(None)]:
            delay = origin + start + gap * (packet.pts * packet.time_base > 1.5)
            packet.pts = packet.dts = packet.pts + round(delay / packet.time_base)
            packets.append(packet)
        container.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return path


def beeps(path):
    samples, rate = read_audio(path)
    loud = np.flatnonzero(np.abs(samples) > 0.1) / rate
    return loud[np.diff(loud, prepend=-1) > 0.1].tolist()


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.mp4", "aac", {}),
        ("a.mp4", "aac", {"start": 1.5}),
        ("a.mp4", "aac", {"gap": 0.7}),
        ("a.m4a", "aac", {"start": 1.5, "picture": False}),
        ("a.mkv", "flac", {"start": 0.04, "gap": 20}),
        ("a.mkv", "aac", {"start": 1, "origin": 3600}),
        ("a.webm", "libopus", {"gap": 0.02, "picture": False}),
        ("a.ts", "mp2", {"start": 0.6, "gap": 0.3, "origin": 100}),
    ],
)
def test_times_are_those_of_the_file(tmp_path, name, codec, options):
    start, gap = options.get("start", 0), options.get("gap", 0)
    found = beeps(video(tmp_path / name, codec, **options))
    assert found == pytest.approx([start + 0.5, start + gap + 2.5], abs=0.005)


def test_a_gap_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("sbs_torch.io.audio.recordings.MAX_DURATION", 60)
    with pytest.raises(InputError, match="longer than the limit"):
        read_audio(video(tmp_path / "a.mkv", "flac", gap=10**6))


@pytest.mark.parametrize(
    ("late", "silence"),
    [
        (np.random.default_rng(0).uniform(-0.01, 0.03, 100) * (np.arange(100) % 5 < 4), 0),
        (np.where(np.arange(100) < 50, 0, -500), 0),
        (np.where(np.arange(100) < 50, 0, 500), 0),
        (np.select([np.arange(100) < 30, np.arange(100) < 60], [0, -9], -8), 1000),
        (np.arange(100) * 0.002, pytest.approx(198, abs=11)),
    ],
    ids=["jitter", "set back", "leap", "a gap on a new clock", "drift"],
)
def test_only_real_gaps_are_filled(late, silence):
    packets = [(0.02 * index + own, np.ones((20, 1))) for index, own in enumerate(late)]
    samples = np.concatenate(list(on_the_clock(packets, 1000, 10)))
    assert (samples.sum(), (samples == 0).sum()) == (2000, silence)


HZ = {"FL": 300, "FR": 400, "FC": 500, "LFE": 50, "BL": 600, "BR": 700, "SL": 800, "SR": 900}


def levels(path):
    """Of each loudspeaker's tone, against the front left's."""
    spectrum = np.abs(np.fft.rfft(read_audio(path)[0][RATE // 4 :][: RATE // 2]))
    return {name: spectrum[hz // 2] / spectrum[150] for name, hz in HZ.items()}


@pytest.mark.parametrize(
    ("name", "codec", "layout"),
    [
        ("a.wav", "pcm_s16le", "5.1"),
        ("a.wav", "pcm_s16le", "2.1"),
        ("a.flac", "flac", "7.1"),
        ("a.opus", "libopus", "5.1"),
        ("a.mp4", "aac", "5.1"),
        ("a.mkv", "ac3", "5.1(side)"),
    ],
)
def test_surround_is_mixed_by_its_layout(tmp_path, name, codec, layout):
    speakers = [channel.name for channel in av.AudioLayout(layout).channels]
    samples = np.stack([tone(HZ[own]) * (4 if own == "LFE" else 1) for own in speakers], 1)
    with av.open(str(tmp_path / name), "w") as container:
        stream = container.add_stream(codec, rate=RATE, layout=layout)
        frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), format="flt", layout=layout)
        frame.rate, frame.pts = RATE, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    gains = {"FL": 1, "FR": 1, "FC": 2**0.5, "LFE": 0}
    expected = {own: gains.get(own, 0.5**0.5) * (own in speakers) for own in HZ}
    assert levels(tmp_path / name) == pytest.approx(expected, abs=0.1)


def test_six_unnamed_channels_are_surround_only_if_the_fourth_is_bass(tmp_path):
    for fourth, centre, kept in (("LFE", 2**0.5, 0), ("SL", 1, 1)):
        samples = np.stack([tone(HZ[own]) for own in ("FL", "FR", "FC", fourth, "BL", "BR")], 1)
        soundfile.write(tmp_path / "a.wav", samples, RATE)
        found = levels(tmp_path / "a.wav")
        assert (found["FC"], found[fourth]) == pytest.approx((centre, kept), abs=0.01)


@pytest.mark.parametrize("channels", [6, 8])
def test_a_lone_voice_on_the_fourth_track_is_heard_whatever_the_layout(tmp_path, channels):
    for hz, gain in ((440, 1), (50, 0)):
        soundfile.write(tmp_path / "a.flac", np.outer(tone(hz), np.arange(channels) == 3), RATE)
        np.testing.assert_allclose(read_audio(tmp_path / "a.flac")[0], gain * tone(hz), atol=1e-3)
