import mir_eval
import numpy as np
import pytest
import soundfile
import torch

from sbs_torch._values import Notes, midi_to_hz
from sbs_torch.features import PitchFrames, Yin
from sbs_torch.io.splits import split_recordings
from sbs_torch.models._contour import Expression, render_contour
from sbs_torch.models._voice import sing_notes
from sbs_torch.models.free_time import FreeTimeBayes, _notes
from sbs_torch.ops import SemiMarkov


def legato(pitches, length=0.5):
    onset = 0.3 + length * np.arange(len(pitches))
    pitch = np.array(pitches, float)
    return Notes(onset, onset + length, pitch, pitch.round().astype(int), np.ones(len(pitch)))


def from_table(notes, **expression):
    generator = torch.Generator().manual_seed(0)
    frequency = render_contour(notes, Expression(**expression), generator=generator)
    return FreeTimeBayes().transcribe(PitchFrames(frequency))


def from_audio(waveform):
    return FreeTimeBayes().transcribe(PitchFrames(*(part[0] for part in Yin()(waveform[None]))))


def onset_and_pitch_f(onset, offset, pitch, found, tolerance):
    return mir_eval.transcription.precision_recall_f1_overlap(
        np.c_[onset, offset],
        midi_to_hz(pitch),
        np.c_[found.onset, found.offset],
        midi_to_hz(found.pitch),
        onset_tolerance=tolerance,
        offset_ratio=None,
    )[2]


def test_legato_steps_from_f0_alone():
    notes = legato([60, 62, 64, 65, 64, 72, 71, 67])
    found = from_table(notes)
    assert found.midi.tolist() == notes.midi.tolist()
    np.testing.assert_allclose(found.onset, notes.onset, atol=0.07)
    np.testing.assert_allclose(found.pitch, notes.pitch, atol=0.15)


@pytest.mark.parametrize("extent", [0, 50, 120])
def test_a_long_note_with_vibrato_is_one_note_at_its_centre(extent):
    found = from_table(legato([67], length=20), vibrato_cents=extent)
    assert found.pitch == pytest.approx([67], abs=0.12)
    assert found.offset - found.onset == pytest.approx([20], abs=0.05)


def test_a_dip_in_loudness_parts_repeated_notes():
    time = torch.arange(32000) / 16000
    gain = 1 - 0.8 * torch.exp(-((((time + 0.25) % 0.5 - 0.25) / 0.03) ** 2))
    found = from_audio(0.3 * gain * torch.sin(2 * torch.pi * 220 * time))
    assert found.midi.tolist() == [57] * 4
    np.testing.assert_allclose(found.onset, [0, 0.5, 1, 1.5], atol=0.05)


def test_synthetic_singers():
    scores = []
    for seed in range(100, 106):
        notes = legato(np.array([0, 2, 4, 4, 5, 7, 12, 11, 7, 0]) + 48 + 4 * (seed - 100))
        found = from_audio(sing_notes(notes, torch.Generator().manual_seed(seed)))
        scores.append(onset_and_pitch_f(notes.onset, notes.offset, notes.pitch, found, 0.08))
    assert np.mean(scores) > 0.85


def test_a_glide_is_less_certain_than_a_clean_entry():
    pitch = np.r_[np.full(60, 60.0), np.linspace(60, 61, 60), np.full(60, 61.0)]
    frequency = torch.from_numpy(np.r_[np.zeros(20), midi_to_hz(pitch)])
    found = FreeTimeBayes().transcribe(PitchFrames(frequency))
    assert found.confidence[0] > 0.9 > 0.7 > found.confidence[1] > 0


def test_confidence_is_the_mass_of_starts_near_in_time_and_pitch():
    # One note, from any of four starts in proportion to these weights; the rest is forbidden later.
    start = torch.full((1, 30, 4), -torch.inf)
    start[0, 0, 0] = 0
    start[0, [10, 15, 16, 10], [1, 2, 1, 3]] = torch.tensor([0.5, 0.2, 0.2, 0.1]).log()
    emission, transition = torch.zeros(1, 30, 4), torch.full((4, 4), -torch.inf)
    emission[0, -1, 0], transition[0] = -torch.inf, 0
    chain = SemiMarkov(emission, torch.zeros(30, 4), transition, start=start)
    pitches, marginals = (torch.tensor([60, 60.5, 61]), torch.full((30,), 60.1)), chain.marginals()
    likeliest = _notes.likeliest_paths(marginals, pitches[0][None], torch.tensor([30]), 0.4)
    for path, emphasis in ((chain.viterbi(), None), (likeliest, torch.zeros(30))):
        notes = _notes.path_notes(path[0][0], path[1][0], marginals.starts[0], *pitches, emphasis)
        found = np.r_[notes.onset, notes.offset, notes.pitch, notes.confidence]
        assert found == pytest.approx([0.1, 0.3, 60.1, 0.7])


def test_a_long_recording_is_cut_in_its_rests(monkeypatch):
    notes = legato([60, 64, 62, 67] * 5, length=0.9)
    notes.offset[1::2] -= 0.3
    whole = from_table(notes)
    monkeypatch.setattr(_notes, "_LONGEST_PIECE", 500)
    cut = from_table(notes)
    np.testing.assert_allclose(np.c_[cut.onset, cut.offset], np.c_[whole.onset, whole.offset])


@pytest.mark.parametrize("frequency", [[], [0.0] * 100, [440.0], [0, 0, 440.0, 0, 0]])
def test_silence_and_blips_give_no_notes(frequency):
    assert len(FreeTimeBayes().transcribe(PitchFrames(torch.tensor(frequency)))) == 0


def test_a_batch_is_refused():
    with pytest.raises(ValueError, match="one recording"):
        FreeTimeBayes().transcribe(PitchFrames(torch.zeros(2, 10)))


def test_real_singing(shared_data):
    folder = shared_data / "solo"
    scores = []
    for name in split_recordings([path.stem for path in folder.glob("*.flac")], {}).validation:
        audio, _ = soundfile.read(folder / f"{name}.flac", dtype="float32")
        labels = np.loadtxt(folder / f"{name}.notes.csv", delimiter=",", skiprows=1)
        scores.append(onset_and_pitch_f(*labels.T, from_audio(torch.from_numpy(audio)), 0.05))
    assert np.mean(scores) > 0.68
