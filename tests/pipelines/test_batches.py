"""On a device, recordings share their launches and waits, and each gets what it gets alone."""

import numpy as np
import pytest
import soundfile
import torch
from melodies import TUNE, beats_for, sung_track, written
from tones import piano

import sbs_torch
from benchmarks.tally import on_pretended_device
from sbs_torch import Beats, InputError
from sbs_torch.models import _batching
from sbs_torch.models._batching import Batcher, ask, on_cpu, together
from sbs_torch.models._voice import sing_notes
from sbs_torch.models.beat_segmental import Songs
from sbs_torch.models.choir import _hearing
from sbs_torch.models.free_time import _notes
from sbs_torch.models.melody import listening
from sbs_torch.pipelines.choir.separator import Mixture, Separator
from sbs_torch.pipelines.intended.finder import MelodyFinder, read_sung
from sbs_torch.pipelines.transcribe.take import Take
from sbs_torch.pipelines.transcribe.transcriber import Transcriber

pytest.importorskip("triton")
TRUTHS = [written(TUNE), written([45, 48, 52, 57, 52, 48, 64]), written(TUNE[:4])]


def audio(truth, band=False):
    voice = sing_notes(truth, torch.Generator().manual_seed(0))
    return (voice + band * torch.from_numpy(piano(len(voice))).float())[None]


def loosely(truth, seed=0):
    scatter = np.random.default_rng(seed).normal(0, 0.3, len(truth))
    return sbs_torch.Notes(truth.onset, truth.offset, truth.pitch + scatter, truth.midi, scatter**0)


def assert_same(found, expected):
    assert found.midi.tolist() == expected.midi.tolist()
    for column in ("onset", "offset", "pitch", "confidence"):
        np.testing.assert_allclose(getattr(found, column), getattr(expected, column), atol=5e-3)


def on_device(takes):
    with on_pretended_device():
        transcriber = Transcriber(device="cuda")
    with on_pretended_device() as tally:
        return transcriber.many(takes, 1200), tally


@pytest.mark.parametrize(("room", "most", "batches"), [(9, 99, [3, 2, 1]), (2, 0, [2, 1, 2, 1])])
def test_work_is_batched_by_step_within_its_room(room, most, batches, monkeypatch):
    monkeypatch.setattr(_batching, "_LEAST_ROOM", room)
    monkeypatch.setattr(_batching, "_MOST_READ_BACK", most)
    sizes = []

    def double(values):
        sizes.append(len(values))
        return 2 * values, values.sum(1)

    def work(count):
        values = np.arange(1, count + 1)
        assert (yield from together([])) == []
        for _ in range(count):
            twice, total = yield from ask(double, (), values, size=1)
            assert total == values.sum()
            values = twice[:count]
        return values.tolist()

    expected = [[2], [4, 8], [8, 16, 24]]
    batcher = Batcher(torch.device("cuda", 0))
    with on_pretended_device() as tally:
        assert batcher.run(together(map(work, (1, 2, 3)))) == expected
    assert sizes == batches and tally.waits.total() == len(batches)
    assert on_cpu(together(map(work, (1, 2, 3)))) == expected


@pytest.mark.parametrize("grid", ["free", "beats", "auto"])
def test_a_mixed_batch_gives_what_each_gives_alone_on_the_cpu(grid, monkeypatch):
    monkeypatch.setattr(_notes, "_LONGEST_PIECE", 400)
    monkeypatch.setenv("SBS_PRECISION", "float32")
    signals = [audio(loosely(TRUTHS[0])), audio(TRUTHS[1], band=True), torch.zeros(1, 3000)]
    signals += [sung_track(loosely(truth)) for truth in TRUTHS[:2]]
    truths = [*TRUTHS, *TRUTHS[:2]]
    grids = [{"free": None, "beats": beats_for(x), "auto": "auto"}[grid] for x in truths]
    takes = list(map(Take, signals, grids))[: 2 if grid == "auto" else None]
    alone = Transcriber()
    for take, found in zip(takes, on_device(takes)[0], strict=True):
        (expected,) = alone.many([take])
        assert_same(found.notes, expected.notes)
        if expected.beats is not None:
            np.testing.assert_allclose(found.beats.time, expected.beats.time, atol=2e-3)
            assert found.beats.beat.tolist() == expected.beats.beat.tolist()


@pytest.mark.parametrize(
    ("source", "on_grid", "waits"), [(audio, False, 3), (audio, True, 7), (sung_track, True, 7)]
)
def test_more_recordings_take_no_more_launches_or_waits(source, on_grid, waits):
    truth = loosely(TRUTHS[1])
    take = Take(source(truth), beats_for(truth) if on_grid else None)
    few, more = (on_device([take] * count)[1] for count in (2, 5))
    assert few.launches == more.launches
    assert few.waits.total() == more.waits.total() == waits


def test_a_chain_with_too_little_room_is_made_again(monkeypatch):
    takes = [Take(audio(TRUTHS[2]), None)]
    (expected,), usual = on_device(takes)
    monkeypatch.setattr(listening, "_SPARE_STATES", -5)
    (found,), again = on_device(takes)
    assert_same(found.notes, expected.notes)
    assert again.waits.total() == usual.waits.total() + 1


def test_the_grid_network_takes_songs_of_any_length_and_range():
    truths = [loosely(written(TUNE * 3)), loosely(TRUTHS[1]), written([60, 61])]
    songs = Songs.from_tracks([sung_track(x) for x in truths], [beats_for(x) for x in truths])
    network, spans = sbs_torch.load_model("grid"), songs.span.tolist()
    expected = network.transcribe(songs)
    with on_pretended_device() as tally:
        network, songs = network.to("cuda"), songs.to("cuda")
        tally.waits.clear()
        found, cut = (network.transcribe(songs, span=max(spans) + more) for more in (2, -1))
        assert not tally.waits
        torch.testing.assert_close([x.cpu() for x in found], list(expected), atol=1e-4, rtol=0)
        assert cut.confidence.isnan().all(1).tolist() == [span == max(spans) for span in spans]


def test_intended_melodies_are_one_batch():
    takes = [read_sung(notes) for notes in (*map(loosely, TRUTHS), TRUTHS[0], written([60]))]
    with on_pretended_device() as tally:
        finder = MelodyFinder(device="cuda")
        tally.waits.clear()
        found = finder.many(takes, 1200)
    assert tally.waits.total() == 1
    for take, notes in zip(takes, found, strict=True):
        assert_same(notes, MelodyFinder().find(take))


def test_choirs_are_one_batch(monkeypatch):
    monkeypatch.setattr(_hearing, "_BLOCK", 50)
    monkeypatch.setattr(_hearing, "_MARGIN", 10)
    high, low = audio(written([69, 71, 72, 74, 72]))[0], audio(written([60, 62, 64, 65, 64]))[0]
    mixtures = [Mixture(x, None) for x in (high + low, (high + low)[:21_000], torch.zeros(0))]
    with on_pretended_device() as tally:
        separator = Separator("SA", device="cuda")
        tally.waits.clear()
        found = separator.many(mixtures, 1200)
    assert tally.waits.total() == 1 and len(found[1].notes["alto"])
    for mixture, parts in zip(mixtures, found, strict=True):
        for name, notes in Separator("SA").separate(mixture).notes.items():
            assert_same(parts.notes[name], notes)


def test_many_sources_keep_their_order_and_a_bad_one_costs_only_itself(tmp_path, monkeypatch):
    sizes, many = [], Transcriber.many
    monkeypatch.setattr(Transcriber, "many", lambda *a: sizes.append(len(a[1])) or many(*a))
    monkeypatch.setenv("SBS_PRECISION", "float32")
    soundfile.write(tmp_path / "take.wav", audio(TRUTHS[2])[0].numpy(), 16000)
    tracks, crowded = [sung_track(x) for x in TRUTHS], Beats(np.arange(99) / 20, np.ones(99, int))
    sources = [tracks[0], tmp_path / "absent.wav", tmp_path / "take.wav", tracks[1]]
    found = sbs_torch.transcribe_many(iter(sources), batch_seconds=60)
    assert sizes == [3]
    assert isinstance(found[1], InputError) and "absent.wav" in str(found[1])
    for index in (0, 2, 3):
        assert_same(found[index], sbs_torch.transcribe(sources[index]))
    first, second = sbs_torch.transcribe_many(tracks[:2], beats=[None, crowded], batch_seconds=60)
    assert_same(first, found[0])
    assert isinstance(second, InputError)


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ("take.wav", {}, "a list of recordings"),
        (["take.wav"], {"beats": [None, None]}, "2 entries for 1"),
        (["take.wav"], {"batch_seconds": -1}, "negative"),
        (["take.wav"], {"bpm": 5}, "tempo"),
    ],
)
def test_a_shared_argument_that_is_wrong_is_raised(sources, options, message):
    with pytest.raises(InputError, match=message):
        sbs_torch.transcribe_many(sources, **options)
