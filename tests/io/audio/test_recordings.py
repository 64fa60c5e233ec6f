import av
import numpy as np
import pytest
import soundfile

from sbs_torch._values import InputError
from sbs_torch.io.audio import recordings
from sbs_torch.io.audio.recordings import read_audio, stream_audio, write_audio


def tone(rate, seconds=3.0):
    time = np.arange(round(rate * seconds)) / rate
    noise = np.random.default_rng(0).normal(0, 0.02, len(time))
    return (0.5 * np.sin(2 * np.pi * 220 * time) + noise).astype(np.float32)


def save(path, rate, subtype=None):
    if path.suffix != ".m4a":
        soundfile.write(
            path, tone(rate), rate, subtype, format="OGG" if subtype == "OPUS" else None
        )
        return path
    with av.open(str(path), "w") as container:
        stream = container.add_stream("aac", rate=rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(tone(rate)[None], format="fltp", layout="mono")
        frame.rate, frame.pts = rate, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return path


FORMATS = [
    ("a.wav", 8000, "PCM_U8"),
    ("歌 1.2.WAV", 192000, "PCM_24"),
    ("a.wav", 44100, "FLOAT"),
    ("a.aiff", 22050, None),
    ("a.flac", 16000, None),
    ("a.mp3", 44100, None),
    ("a.ogg", 22050, None),
    ("a.opus", 48000, "OPUS"),
    ("a.m4a", 44100, None),
]


@pytest.mark.parametrize(("name", "rate", "subtype"), FORMATS)
def test_formats_give_the_same_tone(tmp_path, name, rate, subtype):
    path = save(tmp_path / name, rate, subtype)
    samples, found = read_audio(path)
    assert (found, samples.dtype, samples.ndim) == (rate, np.float32, 1)
    assert np.corrcoef(samples[:rate], tone(rate)[:rate])[0, 1] > 0.98
    assert np.array_equal(np.concatenate([x for x, _ in stream_audio(path)]), read_audio(path)[0])


@pytest.mark.parametrize(("name", "rate", "subtype"), FORMATS)
def test_a_truncated_file_is_named_as_such(tmp_path, capfd, name, rate, subtype):
    path = save(tmp_path / name, rate, subtype)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=f"{name}.*truncated"):
        read_audio(path)
    assert capfd.readouterr().err == ""


def test_a_streamed_wav_that_states_no_length_is_whole(tmp_path):
    path = save(tmp_path / "a.wav", 8000)
    data = bytearray(path.read_bytes())
    data[4:8] = data[40:44] = b"\xff" * 4
    path.write_bytes(data)
    assert len(read_audio(path)[0]) == 24000


@pytest.mark.parametrize("gains", [(1, 1), (1, 0), (0, 1), (1, -1)])
def test_a_silent_or_inverted_channel_does_not_weaken_the_mix(tmp_path, gains):
    soundfile.write(tmp_path / "a.wav", tone(8000)[:, None] * gains, 8000, "FLOAT")
    np.testing.assert_allclose(read_audio(tmp_path / "a.wav")[0], tone(8000), atol=1e-6)


@pytest.mark.parametrize("frames", [0, 1, 50])
def test_very_short_silence_is_read(tmp_path, frames):
    soundfile.write(tmp_path / "a.wav", np.zeros((frames, 2)), 8000)
    assert read_audio(tmp_path / "a.wav")[0].tolist() == [0] * frames


def test_unusable_files_name_the_cause(tmp_path, monkeypatch):
    (tmp_path / "empty.wav").touch()
    (tmp_path / "text.wav").write_text("These are the lyrics.")
    soundfile.write(tmp_path / "nan.wav", [0, np.nan], 8000, "FLOAT")
    save(tmp_path / "long.wav", 8000)
    monkeypatch.setattr(recordings, "MAX_DURATION", 2)
    causes = {"empty": "is empty", "text": "not audio", "nan": "non-finite", "long": "limit"}
    for name, cause in {**causes, "absent": "no such file"}.items():
        with pytest.raises(InputError, match=f"{name}.wav: .*{cause}"):
            read_audio(tmp_path / f"{name}.wav")


def test_loud_audio_is_scaled_rather_than_clipped(tmp_path):
    write_audio(tmp_path / "a.wav", np.array([0.0, 1.0, -2.0]), 8000)
    np.testing.assert_allclose(read_audio(tmp_path / "a.wav")[0], [0, 0.5, -1], atol=1e-4)
