"""``sbs adapt``, ``sbs profile`` and the profile file."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from melodies import written
from samples import SAMPLES

from sbs_torch import InputError
from sbs_torch.io.tables.kinds import write_table
from sbs_torch.models._voice import sing_notes
from sbs_torch.models.intended._statistics import IntervalStatistics
from sbs_torch.models.singer._traits import SHIFTS, TUNING
from sbs_torch.pipelines.adapt import adapt
from sbs_torch.pipelines.profiles import POPULATION, load_profile, save_profile

SAMPLE = SAMPLES / "profile-v1.json"


@pytest.fixture(scope="module")
def pair(duo):
    return [
        adapt([duo / f"{name}{seed}.f0.csv" for seed in range(2)], name=name.title())
        for name in ("ana", "ben")
    ]


def test_a_profile_leans_the_way_its_singer_does(pair):
    ana, ben = pair
    usual = load_profile(POPULATION)
    assert -30 < ana.bayes_model().tuning_prior[0] < usual._mean[TUNING] < ben._mean[TUNING] < 15
    assert ana.shift_log_ratio(4)[-1] > 0 > ana.shift_log_ratio(4)[0]
    assert ana.bayes_model().shift_prior[-1] > ben.bayes_model().shift_prior[-1]
    assert ana.interval_log_ratio()[12 + 7] < 0 < ben.interval_log_ratio()[12 + 7]
    assert ana.interval_log_ratio()[12] == 0
    assert ana.shift_log_ratio(30).shape == (61,)
    assert not usual.interval_log_ratio().any()


def test_more_takes_are_shrunk_less(pair, duo):
    one, two = adapt(duo / "ben0.f0.csv"), pair[1]
    assert one._mean[TUNING] < two._mean[TUNING]
    assert one._deviation[TUNING] > two._deviation[TUNING]


def test_what_the_takes_cannot_tell_is_left_alone(sbs, song, tmp_path):
    song(tmp_path, "take", 0, cents=20, roles=())
    run = sbs("adapt", ".", "-o", "cleo.json")
    assert run.status == 0, run.err
    assert "(no beats, no score)" in run.out
    profile, usual = load_profile("cleo.json"), load_profile(POPULATION)
    assert (profile.name, profile.heard) == ("cleo", (1, 0, 0))
    assert not profile.shift_log_ratio(4).any()
    torch.testing.assert_close(profile._deviation[SHIFTS], usual._deviation[SHIFTS])
    assert profile.intervals == IntervalStatistics.population()
    assert profile._mean[TUNING] > usual._mean[TUNING]
    assert "not measured" in sbs("profile", "cleo.json", "--plot", "cleo.svg").out


def test_audio_is_matched_to_a_score_in_another_key(sbs, tmp_path):
    notes = written([60, 64, 67, 65, 62, 69, 67, 60, 62, 65, 64, 71, 72, 67, 64, 60])
    soundfile.write("a.wav", sing_notes(notes, torch.Generator().manual_seed(0)).numpy(), 16000)
    write_table(tmp_path / "a.score.csv", {"pitch": notes.midi + 5})
    run = sbs("adapt", "a.wav", "-o", "a.json", "--model", "bayes")
    assert "score from a.score.csv" in run.out
    assert load_profile("a.json").intervals.count >= 12

    write_table(tmp_path / "a.score.csv", {"pitch": np.arange(50, 70)})
    run = sbs("adapt", "a.wav", "-o", "a.json", "--model", "bayes")
    assert (run.status, load_profile("a.json").heard.with_scores) == (0, 0)
    assert "does not follow" in run.err


def test_a_table_of_sung_notes_shows_narrow_intervals(song, tmp_path):
    notes = song(tmp_path, "a", 0, strides=(2, 3, 4), roles=())
    columns = {"onset": notes.onset, "pitch": 6 + 0.9 * notes.midi, "score_pitch": notes.midi}
    write_table(tmp_path / "a.sung.csv", columns)
    assert 0.05 < adapt(tmp_path).intervals.compression < 0.1


def test_a_transcription_is_not_taken_for_a_score(sbs, song, tmp_path):
    song(tmp_path, "a", 0, roles=())
    assert sbs("transcribe", "a.f0.csv", "-o", ".").status == 0
    assert adapt("a.f0.csv").heard.with_scores == 0


def test_a_bad_take_costs_itself_and_never_an_existing_profile(sbs, song, tmp_path):
    song(tmp_path, "good", 0)
    song(tmp_path, "bad", 1, strides=(3, 4))
    shutil.copy("good.notes.csv", "bad.notes.csv")
    run = sbs("adapt", ".", "-o", "new.json")
    assert (run.status, load_profile("new.json").heard.takes) == (1, 1)
    assert "bad.notes.csv: does not match" in run.err
    shutil.copy(SAMPLE, "old.json")
    assert sbs("adapt", ".", "-o", "old.json").status == 1
    assert Path("old.json").read_bytes() == SAMPLE.read_bytes()


def test_only_a_profile_is_overwritten_and_only_a_population_is_a_model(sbs, duo):
    Path("package.json").write_text("{}")
    run = sbs("adapt", duo / "ana0.f0.csv", "-o", "package.json")
    assert (run.status, Path("package.json").read_text()) == (1, "{}")
    assert "will not be overwritten" in run.err
    assert "not a population" in sbs("adapt", duo, "-o", "a.json", "--model", SAMPLE).err


def test_two_singers_are_compared_in_words(sbs, pair):
    for profile in pair:
        save_profile(profile, f"{profile.name}.json")
    run = sbs("profile", "Ana.json", "Ben.json", "--plot", "both.png")
    assert run.status == 0, run.err
    assert "flatter" in run.out
    assert "later" in run.out
    assert "sharper" in sbs("profile", "Ben.json").out
    assert Path("both.png").read_bytes().startswith(b"\x89PNG")
    assert sbs("profile", "Ana.json", "--plot", "Ben.json").status == 1


def test_the_version_1_sample_loads_and_is_written_back_as_it_was(tmp_path):
    profile = load_profile(SAMPLE)
    assert (profile.name, profile.heard) == ("Ana", (3, 3, 3))
    assert profile.bayes_model().tuning_prior[0] == pytest.approx(-26, abs=2)
    save_profile(profile, tmp_path / "a.json")
    written, stored = (json.loads(path.read_text()) for path in (tmp_path / "a.json", SAMPLE))
    assert written == stored | {"version": 2}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_edited_file_with_a_later_section_loads(tmp_path, encoding):
    document = json.loads(SAMPLE.read_text())
    document["sections"]["later"] = {"anything": [1]}
    (tmp_path / "a.json").write_text(json.dumps(document), encoding)
    assert load_profile(tmp_path / "a.json").name == "Ana"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[:900], "truncated or damaged"),
        (lambda text: text.replace('"version": 1', '"version": 3', 1), "newer release"),
        (lambda text: text.replace('"mean": [', '"mean": [1, ', 1), "moves.mean"),
        (lambda text: text.replace('"tuning"', '"tunning"'), "'tuning' is missing"),
        (lambda text: text.replace("[8.0]", "[NaN]"), "tuning.between_singers"),
        (lambda text: text.replace("[8.0]", "[0]"), "tuning.between_singers"),
        (lambda text: text.replace('"takes": 3', '"takes": 1'), "do not fit"),
        (lambda text: text.replace('"drift"', '"draft"'), "interval statistics"),
        (lambda text: text + " " * 2**20, "limit"),
        (lambda text: "[" * 100_000, "not a singer profile"),
        (lambda text: "[1]", "not a singer profile"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, change, cause):
    (tmp_path / "a.json").write_text(change(SAMPLE.read_text()))
    with pytest.raises(InputError, match=f"a.json: .*{cause}"):
        load_profile(tmp_path / "a.json")
