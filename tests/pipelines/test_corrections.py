"""``sbs adapt`` learns from corrected notes, and ``--singer`` uses what it learned."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from samples import SAMPLES
from tones import RATE, voice, with_hiss

from sbs_torch import InputError, Notes, PitchTrack, adapt, load_profile, save_profile, transcribe
from sbs_torch._measures import note_scores
from sbs_torch.io.tables.kinds import read_notes, write_checked, write_notes
from sbs_torch.pipelines.adapt import Adapter
from sbs_torch.pipelines.corrections import find_corrections
from sbs_torch.pipelines.transcribe.transcriber import Transcriber

SAMPLE = SAMPLES / "profile-v2.json"


def take(seed):
    """Detached notes, labelled by someone who starts each early and runs it on to the next."""
    pitch = np.random.default_rng(seed).choice([60, 62, 64, 65, 67], 9) + 0.1
    onset = 0.42 + 0.4 * np.arange(9)
    offset = np.append(onset[1:], onset[-1] + 0.33)
    labels = Notes(onset, offset, pitch, pitch.astype(int), np.ones(9))
    return with_hiss(voice(pitch, 0.4, 0.15)), labels


@pytest.fixture(scope="module")
def takes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("takes")
    for seed in range(4):
        samples, labels = take(seed)
        soundfile.write(folder / f"take{seed}.wav", samples, RATE)
        write_notes(folder / f"take{seed}.notes.csv", labels)
    return folder


@pytest.fixture(scope="module")
def profile(takes):
    return adapt(takes, name="Ana")


@pytest.mark.parametrize("stored", [False, True])
def test_a_new_take_is_written_as_its_labeller_would(profile, stored):
    samples, labels = take(9)
    assert note_scores(transcribe(samples, RATE), labels).conpoff < 0.2
    found = transcribe(samples, RATE, singer=SAMPLE if stored else profile)
    assert note_scores(found, labels).conpoff > 0.85


def test_the_gain_is_told_and_survives_the_file(sbs, profile):
    save_profile(profile, "ana.json")
    assert "Learned from 36 corrected notes" in sbs("profile", "ana.json").out
    assert profile._lessons.after.conpoff > 0.85 > 0.2 > profile._lessons.before.conpoff
    again = load_profile("ana.json")
    assert again.gain == profile.gain
    first, second = (transcribe(take(9)[0], RATE, singer=one) for one in (profile, again))
    np.testing.assert_allclose(first.offset, second.offset)
    np.testing.assert_allclose(first.confidence, second.confidence, atol=1e-2)


def test_the_version_2_sample_is_written_back_as_it_was(tmp_path):
    save_profile(load_profile(SAMPLE), tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_text()) == json.loads(SAMPLE.read_text())


def test_labels_that_teach_nothing_change_nothing(takes, tmp_path):
    for audio in takes.glob("*.wav"):
        write_notes(tmp_path / f"{audio.stem}.notes.csv", transcribe(audio))
    profile = adapt(takes, labels=tmp_path)
    assert "nothing is changed" in profile.gain
    plain, adapted = (transcribe(take(9)[0], RATE, singer=one) for one in (None, profile))
    np.testing.assert_array_equal(plain.confidence, adapted.confidence)


def test_only_checked_passages_count(sbs, takes):
    audio = takes / "take0.wav"
    assert sbs("transcribe", audio, "-o", "out").status == 0
    assert find_corrections(audio, Path("out")) is None
    shutil.copy(takes / "take0.notes.csv", "out")
    write_checked(Path("out/take0.checked.csv"), np.zeros((0, 2)))
    assert find_corrections(audio, Path("out")) is None
    write_checked(Path("out/take0.checked.csv"), np.array([[0, 1.22], [2.42, 2.82]]))
    excerpts = Adapter(labels=Path("out")).hear(audio).excerpts
    assert [(one.frames, int(one.starts.sum())) for one in excerpts] == [(122, 2), (40, 1)]
    run = sbs("adapt", audio, "--labels", "out", "-o", "a.json")
    assert "3 corrected notes in 2 s are too few" in run.out


def test_another_takes_notes_are_refused_with_a_warning(sbs, takes):
    shutil.copy(takes / "take0.wav", ".")
    notes = read_notes(takes / "take0.notes.csv")
    write_notes(Path("take0.notes.csv"), replace(notes, pitch=notes.pitch + 3))
    run = sbs("adapt", "take0.wav", "-o", "a.json")
    assert (run.status, load_profile("a.json")._lessons) == (0, None)
    assert "take0.notes.csv: does not match take0.wav" in run.err
    assert "nowhere: no such folder" in sbs("adapt", ".", "--labels", "nowhere", "-o", "a.json").err


def test_a_grid_and_a_batch_are_not_swayed(profile):
    from sbs_torch.pipelines.transcribe.take import read_take

    transcriber, cpu = Transcriber(singer=profile), torch.device("cpu")
    samples = take(9)[0]
    given = [(samples, None), (samples, 150.0), (samples[:40_000], None)]
    batch = [read_take(audio, grid, RATE, cpu) for audio, grid in given]
    together = transcriber.many(batch, 100)
    for one, found in zip(batch, together, strict=True):
        np.testing.assert_allclose(transcriber.many([one])[0].notes.offset, found.notes.offset)
    np.testing.assert_allclose(together[1].heard.notes.onset, transcribe(samples, RATE).onset)


def test_another_network_takes_the_general_part_and_says_so(profile):
    lessons = profile._lessons._replace(network="0" * 64)
    samples, labels = take(9)
    found = Transcriber(singer=replace(profile, _lessons=lessons))(samples, sample_rate=RATE)
    assert "used in part and unchecked" in found.heard.remark
    assert note_scores(found.notes, labels).conpoff > 0.85
    table = Transcriber(singer=profile)(PitchTrack(found.track.frequency))
    assert "another network" in table.heard.remark


def test_the_range_picks_the_singer_out_of_a_duet(profile):
    low, high = voice([62, 64, 60, 62]), voice([79, 77, 81, 79])
    assert profile._range.mean[0] == pytest.approx(63.5, abs=1.5)
    duet, options = with_hiss(low + 3 * high), {"accompaniment": "yes"}
    heard = [Transcriber(singer=x, **options)(duet, sample_rate=RATE) for x in (None, profile)]
    plain, known = (np.mean(one.track.pitch[50:250] < 70) for one in heard)
    assert plain < 0.5 < known


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ("corrections.general.bias", [1], "corrections.general.bias must list 6"),
        ("corrections.general.tails", [0, float("nan")], "corrections.general.tails"),
        ("corrections.general.width", 5, "corrections.general.width"),
        ("corrections.network", "abc", "digest"),
        ("corrections.after", None, "corrections.after"),
        ("range.centre.between_takes", 0, "range.centre.between_takes"),
        ("leeway", {}, "leeway.bias"),
    ],
)
def test_a_damaged_section_is_named(tmp_path, path, value, cause):
    document = json.loads(SAMPLE.read_text())
    *parents, key = path.split(".")
    section = document["sections"]
    for parent in parents:
        section = section[parent]
    section[key] = value
    (tmp_path / "a.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"a.json: .*{cause}"):
        load_profile(tmp_path / "a.json")
