"""Properties of the smaller parsers, and of mixing channels."""

import io
import json
from contextlib import suppress

import av
import mido
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from samples import SAMPLES

from sbs_torch._values import InputError
from sbs_torch.io.audio.channels import ChannelMixer
from sbs_torch.io.audio.live import PCM_FORMATS, pcm_blocks
from sbs_torch.io.audio.recordings import read_audio
from sbs_torch.io.plots.piano_roll import fallback_fonts
from sbs_torch.io.scores.midi_events import read_events
from sbs_torch.io.weights import Weights, read_weights, write_weights
from sbs_torch.models.choir._parts import parse_parts
from sbs_torch.pipelines.profiles import load_profile

PROFILE = (SAMPLES / "profile-v1.json").read_text()
TONE = np.sin(np.arange(48000, dtype=np.float32) / 10) / 2


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("parsers")


@given(st.lists(st.tuples(st.integers(35, 60), st.integers(61, 86)), min_size=1, max_size=8))
def test_part_ranges_read_the_same_as_names_and_numbers(ranges):
    def name(midi):
        return "C C# D Eb E F F# G Ab A Bb B".split()[midi % 12] + str(midi // 12 - 1)  # noqa: SIM905

    parts = parse_parts(",".join(f"v{i}:{a}-{name(b)}" for i, (a, b) in enumerate(ranges)))
    assert {p.name: (p.low, p.high) for p in parts} == {f"v{i}": r for i, r in enumerate(ranges)}
    assert (np.diff([part.low + part.high for part in parts]) <= 0).all()


@given(st.text("SATBm,:=-#b3460 ²٣lead", max_size=20) | st.text(max_size=9))
def test_any_parts_are_refused_or_distinct_and_safe_as_headings(text):
    with suppress(InputError):
        names = [part.name for part in parse_parts(text)]
        assert len(set(names)) == len(names) > 0
        assert not any(name.startswith(tuple("=+-@")) for name in names)


@given(st.data(), st.sampled_from([None, "x", [], {}, -1, 1e300, 10**400, True, float("nan")]))
def test_a_profile_with_any_value_changed_is_sound_or_refused(folder, data, value):
    document = node = json.loads(PROFILE)
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if (
            not isinstance(node[key], dict | list)
            or not node[key]
            or not data.draw(st.integers(0, 5))
        ):
            break
        node = node[key]
    node[key] = value
    (path := folder / "ana.json").write_text(json.dumps(document))
    try:
        profile = load_profile(path)
    except InputError as error:
        assert "ana.json" in str(error)
    else:
        assert profile._mean.isfinite().all()
        assert np.isfinite(profile.intervals.mean).all()


@given(st.data(), st.binary(max_size=1))
def test_a_damaged_model_never_gives_other_numbers(folder, data, byte):
    write_weights(path := folder / "m.safetensors", Weights("grid", {}, {"w": TONE[:20]}))
    whole = path.read_bytes()
    at = data.draw(st.integers(0, len(whole) - 1))
    path.write_bytes(whole[:at] + (byte and byte + whole[at + 1 :]))
    with suppress(InputError):
        assert read_weights(path).arrays["w"].tobytes() == TONE[:20].tobytes()


@given(st.sampled_from(list(PCM_FORMATS)), st.integers(1, 3), st.integers(1, 50))
def test_pcm_is_the_same_however_the_pipe_cuts_it(encoding, channels, size):
    class Pipe(io.BytesIO):
        def read1(self, _):
            return self.read(size)

    samples = np.arange(30 * channels).astype(PCM_FORMATS[encoding]).reshape(-1, channels)
    blocks = pcm_blocks(Pipe(samples.tobytes()), encoding, channels)
    np.testing.assert_array_equal(np.concatenate(list(blocks)), samples)


@given(st.sampled_from([(1, -1), (0, 1), (1, 1), (1, -1.01)]), st.lists(st.integers(0, 3000)))
def test_a_live_mix_keeps_its_level_however_it_is_cut(gains, cuts):
    stereo, mixer = TONE[:3000, None] * np.float32(gains), ChannelMixer(2)
    mix = np.concatenate([mixer.push(block) for block in np.split(stereo, sorted(cuts))])
    np.testing.assert_array_equal(mix, ChannelMixer(2).push(stereo))
    np.testing.assert_allclose(mix[512:], TONE[512:3000], atol=0.01)


@given(st.lists(st.tuples(st.integers(0, 4), st.sampled_from([0, 9]), st.integers(0, 20000))))
def test_midi_events_are_those_that_mido_wrote(tmp_path_factory, events):
    track = mido.MidiTrack()
    for kind, channel, time in events:
        message = [
            mido.Message("note_on", channel=channel, velocity=64),
            mido.Message("note_on", channel=channel, velocity=0),
            mido.Message("program_change", channel=channel),
            mido.Message("sysex", data=[1] * (time % 300)),
            mido.MetaMessage("lyrics", text="\x90" * (time % 300)),
        ][kind]
        track.append(message.copy(time=time))
    path = tmp_path_factory.mktemp("midi") / "a.mid"
    mido.MidiFile(tracks=[track, track], ticks_per_beat=1).save(path)
    times = np.cumsum([message.time for message in track]).tolist()
    for found in read_events(path).tracks:
        assert [event.quarter for event in found[:-1]] == times
        for event, message in zip(found[:-1], track, strict=True):
            raw = bytes(message.bytes())
            assert event.status == raw[0] and raw.endswith(event.data)
            assert event.data == raw[1:] or raw[0] >= 0xF0


def test_a_truncated_webm_is_named_as_such(tmp_path):
    with av.open(str(path := tmp_path / "take.webm"), "w") as container:
        stream = container.add_stream("libopus", rate=48000, layout="mono")
        frame = av.AudioFrame.from_ndarray(TONE[None], format="flt", layout="mono")
        frame.sample_rate, frame.pts = 48000, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    assert len(read_audio(path)[0]) == pytest.approx(48000, abs=1000)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match="truncated"):
        read_audio(path)


@pytest.mark.parametrize(("gain", "peak"), [(1e-4, 0.003), (0.1, 0.05), (0, 0)])
def test_only_faint_audio_is_raised(tmp_path, gain, peak):
    soundfile.write(tmp_path / "a.wav", TONE * gain, 16000, "FLOAT")
    assert read_audio(tmp_path / "a.wav")[0].max() == pytest.approx(peak, rel=1e-3)


def test_a_font_is_found_for_a_character_that_the_default_lacks():
    assert fallback_fonts("Zoë") == ()
    assert len(fallback_fonts("の")) == 1  # matplotlib's own STIX has this one
