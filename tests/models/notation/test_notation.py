"""The notation model on evidence that the tests make, so that no listening network is involved."""

import numpy as np
import pytest
import torch

from sbs_torch._bars import SLOTS, TICKS, BarGrid
from sbs_torch._values import Beats, Meter, Notes
from sbs_torch.models._batching import on_cpu
from sbs_torch.models._heard import NoteEvidence
from sbs_torch.models.notation import tempo
from sbs_torch.models.notation.beats import find_beats, hear_accompaniment
from sbs_torch.models.notation.counts import count_prior
from sbs_torch.models.notation.given import complete_beats, in_meter
from sbs_torch.models.notation.melody import Written, write_melody
from sbs_torch.models.notation.onsets import Onsets, heard_onsets
from sbs_torch.models.notation.overlay import overlaid
from sbs_torch.models.notation.prior import MAJOR, Tune, roles
from sbs_torch.models.notation.rhythm import sketch_rhythm
from sbs_torch.pipelines.networks import load_model


def tune(before, text):
    """The beats before the first note in its bar; then pitches, each with its ticks unless 24."""
    notes = [[*map(int, word.split(":")), 24] for word in text.split()]
    return before, [note[0] for note in notes], [note[1] for note in notes]


TUNES = {  # traditional
    "3/4": tune(
        2,
        "62 67:48 71:12 67:12 71:48 69 67:48 64 62:48 62 67:48 71:12 67:12 71:48 69 74:120 "
        "71 74:48 71:12 67:12 71:48 69 67:72",
    ),
    "4/4": tune(
        3,
        "60 65:36 64:12 65 69 67:36 65:12 67 69 65:36 65:12 69 72 74:72 "
        "74 72:36 69:12 69 65 67:36 65:12 67 69 65:36 62:12 62 60 65:72",
    ),
    "6/8": tune(
        0,
        "60:16 60:8 62:16 62:8 64:8 67:8 64:8 60:16 55:8 60:16 60:8 62:16 62:8 64 60:16 55:8 "
        "60:16 60:8 62:16 62:8 64:8 67:8 64:8 60 69 62:16 65:8 64 60",
    ),
}
SCALE = [60, 62, 64, 65, 67, 69, 67, 65, 64, 62, 64, 65, 64, 62, 60]


@pytest.fixture(scope="module")
def model():
    return load_model("notation").requires_grad_(False)


def pulse(beats, period=0.6, sway=0.0):
    index = np.arange(64)
    time = 0.83 + np.append(0, period * np.exp(sway * np.sin(index / 3)).cumsum()[:-1])
    return Beats(time, index % beats + 1)


def sung(beats, pitch, lengths, before=0, scatter=0.012, extra=()):
    """The evidence of a tune, and its ticks. ``extra`` has (time, probability) of false onsets."""
    tick = TICKS * before + np.append(0, np.cumsum(lengths))
    time = BarGrid(beats).seconds(tick / TICKS) + np.random.default_rng(0).normal(
        0, scatter, len(tick)
    )
    frame = np.rint(100 * time).astype(int)
    contour, onset = torch.full((frame[-1] + 50,), torch.nan), torch.zeros(frame[-1] + 50)
    for first, stop, value in zip(frame, frame[1:], pitch, strict=False):
        contour[first:stop], onset[first] = float(value), 0.98
    for when, probability in extra:
        onset[round(100 * when)] = probability
    states = (~contour.isnan()).float()[:, None]
    return NoteEvidence(Notes.empty(), contour, onset, states, torch.tensor([60.0])), tick[:-1]


def write(model, heard, beats, meter=None):
    onsets = heard_onsets(heard)
    beats = on_cpu(complete_beats(model, onsets, beats, meter, None))
    return on_cpu(write_melody(model, heard, onsets, BarGrid(beats))), beats


@pytest.mark.parametrize("name", TUNES)
@pytest.mark.parametrize("has_bars", [True, False])
def test_given_beats_get_their_metre_and_the_tune_its_rhythm(model, name, has_bars):
    before, pitch, lengths = TUNES[name]
    true = pulse(Meter.parse(name).beats, 0.7, sway=0.2)
    heard, tick = sung(true, pitch, lengths, before, scatter=0.025)
    given = true if has_bars else Beats(true.time, np.arange(64) % 4 + 1, has_bars=False)
    written, beats = write(model, heard, given)
    assert str(BarGrid(beats).meter) == name
    assert beats.beat[:32].tolist() == true.beat[:32].tolist()
    assert (written.start.tolist(), written.midi.tolist()) == (tick.tolist(), pitch)
    assert written.end[:-1].tolist() == tick[1:].tolist()


@pytest.mark.parametrize("name", TUNES)
@pytest.mark.parametrize("sway", [0, 0.12])
def test_tempo_metre_and_pickup_are_found_together(model, name, sway):
    before, pitch, lengths = TUNES[name]
    true = pulse(Meter.parse(name).beats, 0.75 if name == "6/8" else 0.58, sway)
    heard, tick = sung(true, pitch, lengths, before)
    onsets = heard_onsets(heard)
    grid = BarGrid(on_cpu(find_beats(model, onsets, len(heard.pitch) / 100)))
    start = on_cpu(write_melody(model, heard, onsets, grid)).start
    assert str(grid.meter) == name
    assert np.diff(start).tolist() == lengths[:-1]
    assert grid.place(start // TICKS)[0].tolist() == (tick // TICKS % grid.meter.beats).tolist()


@pytest.mark.parametrize("name", ["2/4", "9/8", "12/8", "5/4", "2/2"])
def test_a_named_metre_settles_it(model, name):
    meter = Meter.parse(name)
    heard, _ = sung(pulse(2, 0.75), *TUNES["6/8" if meter.compound else "4/4"][1:])
    onsets, end = heard_onsets(heard), len(heard.pitch) / 100
    found = on_cpu(find_beats(model, onsets, end, bpm=80, meter=meter))
    assert BarGrid(found).meter == meter
    np.testing.assert_allclose(np.diff(found.time), 0.75)
    assert BarGrid(write(model, heard, pulse(4, 0.75), meter)[1]).meter == meter


def test_a_table_may_count_the_eighths_of_compound_time():
    beats = in_meter(pulse(6, 0.25), None)
    assert (str(BarGrid(beats).meter), BarGrid(beats).period) == ("6/8", pytest.approx(0.75))
    assert beats.time[beats.beat == 1].tolist() == pulse(6, 0.25).time[::6].tolist()


def test_triplets_stay_triplets_in_common_time(model):
    lengths = [24, 8, 8, 8, 24, 24, 8, 8, 8, 24, 8, 8, 8, 24, 96]
    heard, tick = sung(pulse(4, 0.8), SCALE, lengths)
    written, beats = write(model, heard, pulse(4, 0.8))
    assert (beats.unit, written.start.tolist()) == (1, tick.tolist())


@pytest.mark.parametrize("seed", range(4))
def test_what_is_plainly_sung_stays_however_unusual(model, seed):
    random = np.random.default_rng(seed)
    pitch = np.repeat(random.integers(52, 76, 16), random.integers(1, 3, 16))
    lengths = random.choice([6, 12, 18, 30], len(pitch))
    heard, tick = sung(pulse(4, 0.7), pitch + 0.1, lengths, scatter=0.005)
    written, _ = write(model, heard, pulse(4, 0.7), Meter(4))
    assert (written.start.tolist(), written.midi.tolist()) == (tick.tolist(), pitch.tolist())


def test_the_prior_settles_a_doubtful_onset_and_a_doubtful_pitch(model):
    _, pitch, lengths = TUNES["4/4"]
    loose = pitch + np.random.default_rng(1).normal(0, 0.2, len(pitch))
    loose[11] = 68.4  # nearer to A flat than to A, in F major
    off_any_beat = pulse(4).time[13] + 0.08
    heard, tick = sung(pulse(4), loose, [x // 2 for x in lengths], extra=[(off_any_beat, 0.3)])
    written, _ = write(model, heard, pulse(4))
    assert (written.start.tolist(), written.midi.tolist()) == (tick.tolist(), pitch)
    assert written.confidence[11] < np.median(written.confidence)


def test_a_singer_who_sinks_stays_in_key(model):
    _, pitch, lengths = TUNES["4/4"]
    heard, _ = sung(pulse(4), 2 * pitch - np.linspace(0, 1.5, 2 * len(pitch)), 2 * lengths)
    assert write(model, heard, pulse(4))[0].midi.tolist() == 2 * pitch


@pytest.mark.parametrize("count", [0, 1, 2, 3, 400])
def test_any_onsets_give_one_voice_on_the_slots(model, count):
    random = np.random.default_rng(count)
    heard, _ = sung(
        pulse(4), random.uniform(50, 70, count), random.uniform(1.5, 9, count), scatter=0
    )
    onsets = heard_onsets(heard)
    found = on_cpu(find_beats(model, onsets, len(heard.pitch) / 100, bpm=20 if count > 3 else None))
    written = on_cpu(write_melody(model, heard, onsets, BarGrid(found)))
    assert bool(len(written.start)) == bool(count)
    assert (written.start < written.end).all() and (written.end[:-1] <= written.start[1:]).all()
    assert ((written.confidence >= 0) & (written.confidence <= 1)).all()


def test_a_passage_does_not_reach_back_into_the_one_before(model):
    """Two onsets to a slot, so that wherever they are cut both sides want the same one."""
    time, ones = 1 + 0.025 * np.arange(200), np.ones(200)
    onsets = Onsets(time, 0.99 * ones, 0.01 * ones, 60 * ones, ones > 0)
    rhythm = on_cpu(sketch_rhythm(model.prior, onsets, BarGrid(pulse(4))))
    assert len(rhythm.slot) > 30 and (np.diff(rhythm.slot) > 0).all()


def test_the_band_gives_the_beat_and_the_bar_to_a_syncopated_voice(model):
    true, rate = pulse(4, 0.5), 16000
    heard, _ = sung(true, SCALE * 5, [12, 12, 24] * 25, before=2.5)
    time, random = np.arange(rate // 2) / rate, np.random.default_rng(0)
    audio = np.zeros(34 * rate, np.float32)
    for index, start in enumerate(true.time[:52]):
        root = 110 * 2 ** ([0, 5, 7, 3][index // 4 % 4] / 12)
        chord = sum(np.sin(2 * np.pi * root * ratio * time) for ratio in (1, 2, 2.52, 3))
        beat = 0.2 * chord * np.exp(-3 * time) + random.normal(0, 0.3, len(time)) * np.exp(
            -40 * time
        )
        audio[round(start * rate) :][: len(time)] += beat
    band = on_cpu(hear_accompaniment(torch.from_numpy(audio[: 160 * len(heard.pitch)])))
    alone = on_cpu(find_beats(model, heard_onsets(heard), len(heard.pitch) / 100))
    assert abs(alone.time - true.time[8]).min() > 0.1
    found = on_cpu(find_beats(model, heard_onsets(heard), len(heard.pitch) / 100, band=band))
    downbeats = found.time[(found.beat == 1) & (found.time > 0.7)]
    np.testing.assert_allclose(downbeats[:11], true.time[:44:4], atol=0.03)


def test_the_tempo_curve_and_its_evidence_match_a_dense_gaussian():
    random, count = np.random.default_rng(0), 12
    beats, position = 0.5 * np.arange(count), np.sort(random.uniform(0, count - 1, 30))
    time = 0.5 * position + 0.1 * np.sin(position / 2) + random.normal(0, 0.005, 30)
    curve = tempo.fit_tempo(beats, position, time, np.ones(30))

    design = np.stack([np.interp(position, np.arange(count), row) for row in np.eye(count)], 1)
    error, bend = time - design @ beats, np.diff(np.eye(count), 2, axis=0)
    noise = np.diag((tempo._SCATTER**2 + error**2 / 4) / 1.25)
    fits = []
    for step, usual in zip(0.5 * tempo._STIFFNESS, tempo._USUAL, strict=True):
        prior = np.linalg.inv(bend.T @ bend / step**2 + tempo._LOOSE_GRIP / count * np.eye(count))
        total = design @ prior @ design.T + noise
        evidence = usual - (np.linalg.slogdet(total)[1] + error @ np.linalg.solve(total, error)) / 2
        fits.append((evidence, prior @ design.T @ np.linalg.solve(total, error)))
    assert not curve.steady
    np.testing.assert_allclose(curve.time, beats + max(fits, key=lambda x: x[0])[1], atol=1e-4)


def test_counting_gives_distributions_that_favour_what_was_seen():
    slot = np.cumsum([0, *[18, 6, 12] * 30])
    tune = Tune(
        Meter(3), slot, slot // SLOTS % 3, 62 + np.resize([0, 4, 7, 5, 11, 2, 0], 91), False
    )
    prior = count_prior([tune])
    for table in (prior.step, prior.interval, prior.degree, prior.style.flatten()):
        np.testing.assert_allclose(table.exp().sum(-1), 1, atol=1e-4)
    assert prior.step[0, 0, roles(np.array(0), 3), 0].argmax() + 1 == 18
    assert prior.interval[MAJOR, 4].argmax() - 12 == 3


def test_sure_notes_and_triplets_overrule_the_grid_network_and_doubtful_ones_do_not():
    grid = BarGrid(pulse(4))
    edges = grid.seconds(np.array([0, 1, 2, 2.5, 3, 4]))
    midi = np.array([60, 65, 62, 64, 67])
    base = Notes(edges[:-1], edges[1:], midi.astype(float), midi, np.ones(5))
    ticks, midi = np.array([0, 24, 48, 56, 64, 72, 96]), np.array([61, 64, 62, 63, 64, 69])
    sure, plain = np.array([0.5, 1, 1, 1, 1, 1]), np.array([1, 1, 1, 1, 1, 0], bool)
    both = overlaid(base, Written(ticks[:-1], ticks[1:], midi * 1.0, midi, sure, plain), grid)
    assert both.midi.tolist() == [60, 64, 62, 63, 64, 67]
    assert (both.start.tolist(), both.end.tolist()) == (ticks[:-1].tolist(), ticks[1:].tolist())
