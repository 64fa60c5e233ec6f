"""Written scores: rhythm, metre and bar lines."""

from collections import Counter, defaultdict
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from benchmarks.common import Options, print_calibration, print_table
from sbs_torch._bars import TICKS, BarGrid, slot_ticks
from sbs_torch._measures import NotationScores, chart_scores, concordance, notation_scores
from sbs_torch._values import HOP, SAMPLE_RATE, Beats, Meter, Notes, Score
from sbs_torch.io.exports.musicxml import write_musicxml
from sbs_torch.io.scores.reading import read_melody
from sbs_torch.io.tables.kinds import read_beats, read_notes
from sbs_torch.io.weights import BUNDLED
from sbs_torch.models._heard import NoteEvidence
from sbs_torch.models._voice import sing_notes
from sbs_torch.pipelines.grids import ReadGrid
from sbs_torch.pipelines.hearing import Heard
from sbs_torch.pipelines.sources import read_source
from sbs_torch.pipelines.transcribe.transcriber import Transcriber
from sbs_torch.train.notation.data import folk_splits

_TUNES = 8  # of each metre
_GRID_NETWORK = BUNDLED / "grid.safetensors"


@cache
def _transcriber(model: str) -> Transcriber:
    return Transcriber(model)


def _hear(options: Options, source: Path | np.ndarray) -> Heard:
    signal = read_source(source, SAMPLE_RATE, torch.device("cpu"))
    return _transcriber(options.model).ear.hear([signal])[0]


def _written(model: str | Path, heard: Heard, grid: ReadGrid) -> tuple[Notes, Beats]:
    notes, beats, _ = _transcriber(str(model)).write(heard, grid)
    assert beats is not None
    return notes, beats


def _measured(notes: Notes, beats: Beats | None, truth: Score) -> NotationScores:
    """Through a MusicXML file, as ``sbs evaluate`` would."""
    if not len(notes):
        return NotationScores(0, 0)
    with TemporaryDirectory() as folder:
        write_musicxml(Path(folder) / "a.musicxml", {"Voice": notes}, beats, "a")
        return notation_scores(read_melody(Path(folder) / "a.musicxml"), truth)


def _rounded(notes: Notes, beats: Beats) -> Notes:
    """To the nearest sixteenth. Of notes that share one, the last stays."""
    grid = BarGrid(beats)
    start, end = (np.rint(4 * grid.position(time)) / 4 for time in (notes.onset, notes.offset))
    after = np.append(start[1:], np.inf)
    end, kept = np.minimum(np.maximum(end, start + 0.25), after), after > start
    columns = grid.seconds(start), grid.seconds(end), notes.pitch, notes.midi, notes.confidence
    return Notes(*(column[kept] for column in columns))


def _rubato(end: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Steady times, and when each is sung: the tempo sways by a fifth every 6 to 12 seconds."""
    time = np.arange(0, end + 4, HOP)
    pace = np.exp(0.18 * np.sin(2 * np.pi * (time / rng.uniform(6, 12) + rng.random())))
    return time, HOP * (pace.cumsum() - pace[0])


def _retimed(heard: Heard, steady: np.ndarray, sung: np.ndarray) -> Heard:
    """What would have been heard of the same singing at other times."""
    assert heard.evidence is not None
    notes, pitch, onset, states, state_pitch, _ = heard.evidence
    frame = (
        np.interp(np.arange(0, np.interp(len(pitch) * HOP, steady, sung), HOP), sung, steady) / HOP
    )
    nearest = np.rint(frame).astype(int).clip(max=len(pitch) - 1)
    started = np.interp(frame, np.arange(len(onset)), onset.cumsum(0).numpy())
    onset = torch.tensor(np.diff(started, prepend=started[0]))
    evidence = NoteEvidence(notes, pitch[nearest], onset, states[nearest], state_pitch)
    track = replace(heard.track, frequency=heard.track.frequency[nearest])
    return replace(heard, track=track, evidence=evidence)


def lyrics(options: Options) -> None:
    """One man's songs against their true scores, with and without the beats, and with rubato."""
    folder, rows, rng = options.folder("lyrics"), defaultdict(list), np.random.default_rng(0)
    write, sixteenths = partial(_written, options.model), partial(_written, _GRID_NETWORK)
    confidence, right = [], []
    for name in (names := options.names("lyrics", ".opus")):
        beats = read_beats(folder / "beats" / f"{name}.beats.csv")
        truth, heard = (
            read_melody(folder / f"{name}.musicxml"),
            _hear(options, folder / f"{name}.opus"),
        )
        labels, given = read_notes(folder / f"{name}.notes.csv"), write(heard, beats)
        free = _transcriber(options.model).write(heard, None).notes
        steady, sung = _rubato(len(heard.track.frequency) * HOP, rng)
        swaying, delayed = (
            _retimed(heard, steady, sung),
            _retimed(heard, steady, steady + rng.uniform(0, 3)),
        )
        for label, (notes, own) in {
            "The labelled notes, rounded to the true beats": (_rounded(labels, beats), beats),
            "Free-time notes, rounded likewise": (_rounded(free, beats), beats),
            "`GridNetwork` alone, given the beats": sixteenths(heard, beats),
            "Default, given the beats": given,
            "The same with rubato": write(
                swaying, replace(beats, time=np.interp(beats.time, steady, sung))
            ),
            "`GridNetwork` alone, on tracked beats": sixteenths(heard, "auto"),
            "Default, `--beats auto`": write(heard, "auto"),
            "The same after a lead-in of random length": write(delayed, "auto"),
            "The same with rubato, and no beats": write(swaying, "auto"),
        }.items():
            rows[label].append(_measured(notes, own, truth))
        confidence.append(given[0].confidence)
        right.append(_is_written(given[0], labels, truth, BarGrid(beats)))
    print_table([f"`lyrics/`, {len(names)} songs", "Rhythm", "Bars"], rows)
    print_calibration(np.concatenate(confidence), np.concatenate(right))


def _is_written(notes: Notes, labels: Notes, truth: Score, grid: BarGrid) -> np.ndarray:
    """Whether the true score has each note's pitch class at its place."""
    assert truth.onset is not None
    quarter = truth.onset - truth.onset[0] + truth.place_in_bar(truth.onset)[0]
    quarter += 4 * round((grid.position(labels.onset)[0] - quarter[0]) / 4)
    together = abs(grid.position(notes.onset)[:, None] - quarter) < 0.01
    return (together & ((notes.midi[:, None] - truth.pitch) % 12 == 0)).any(1)


def metres(options: Options) -> None:
    """Folk tunes that the prior has not seen, synthesised, strictly and with rubato."""
    tunes = folk_splits(options.keep)[1][options.split == "test" :: 2]
    rng, rows = np.random.default_rng(0), defaultdict(list)
    write, seen = partial(_written, options.model), Counter[Meter]()
    for tune in sorted(tunes, key=lambda tune: tune.meter[::-1]):
        seen[(meter := tune.meter)] += 1
        if seen[meter] > _TUNES:
            continue
        position = slot_ticks(tune.slot[:40], meter.compound) / TICKS
        midi, count = tune.midi[:40] - 12 * round((tune.midi.mean() - 60) / 12), len(position)
        period = np.clip(rng.uniform(0.25, 0.4) / np.median(np.diff(position)), 0.45, 1.2)
        beat = np.arange(int(position[-1]) + 3)
        beats = Beats(rng.uniform(0.5, 2) + period * beat, beat % meter.beats + 1)
        edges = BarGrid(beats).seconds(np.append(position, position[-1] + 1))
        edges += rng.normal(0, 0.015, len(edges))
        notes = Notes(
            edges[:-1], edges[1:], midi + rng.normal(0, 0.12, count), midi, np.ones(count)
        )
        heard = _hear(options, sing_notes(notes, torch.Generator().manual_seed(count)).numpy())
        quarter, bar = position * meter.unit, meter.beats * meter.unit
        bars = np.array([[start, 1, 1, 1] for start in np.arange(0, quarter[-1] + 1, bar)])
        plain = np.ones(count), np.zeros(count, int), ("Voice",), np.zeros(count, bool)
        truth = Score(midi.astype(float), quarter, *plain, bars=bars)
        swaying = _retimed(heard, *_rubato(edges[-1] + 2, rng))
        results = write(heard, beats), write(heard, "auto"), write(swaying, "auto")
        row = [
            value
            for result in results
            for value in (*_measured(*result, truth), BarGrid(result[1]).meter == meter)
        ]
        rows[str(meter)].append(row)
    table = {f"{name}, {len(found)} tunes": found for name, found in rows.items()}
    table["All"] = [row for found in rows.values() for row in found]
    ways = "Given the beats", "Found", "Found, with rubato"
    print_table(["", *(x for way in ways for x in (f"{way}: rhythm", "bars", "metre"))], table)


def rubato(options: Options) -> None:
    """How far found beats move the notes of amateurs who sing with no click."""
    folder, rows = options.folder("solo"), defaultdict(list)
    for name in (names := options.names("solo", ".flac")):
        heard, truth = (
            _hear(options, folder / f"{name}.flac"),
            read_notes(folder / f"{name}.notes.csv"),
        )
        for label, model in (
            ("`GridNetwork` alone", _GRID_NETWORK),
            ("Default", options.model),
        ):
            notes, beats = _written(model, heard, "auto")
            apart = abs(notes.onset[:, None] - truth.onset) <= 0.1
            matched = min(apart.any(0).sum(), apart.any(1).sum())
            halves = 2 * BarGrid(beats).position(notes.onset) * (1.5 if beats.unit == 1.5 else 1)
            rows[label].append(
                [
                    2 * matched / (len(notes) + len(truth)),
                    np.mean(abs(halves - halves.round()) < 0.01),
                ]
            )
    print_table(
        [f"`solo/`, {len(names)} takes", "Onsets within 100 ms, F", "Notes on eighths"], rows
    )


def pop(options: Options) -> None:
    """The written melody from F0 and beats."""
    folder, rows = options.folder("pop"), defaultdict(list)
    for name in (names := options.names("pop", ".f0.csv")):
        heard, beats = (
            _hear(options, folder / f"{name}.f0.csv"),
            read_beats(folder / f"{name}.beats.csv"),
        )
        truth = read_notes(folder / f"{name}.notes.csv")
        for label, model in (
            ("`GridNetwork` alone", _GRID_NETWORK),
            ("Default", options.model),
        ):
            notes = _written(model, heard, beats)[0]
            rows[label].append(concordance(notes, truth, heard.track))
    print_table([f"`pop/`, {len(names)} songs", "Concordance"], rows)


def songs(options: Options) -> None:
    """Released songs against their charts, in free time and on the beats that are found."""
    rows = defaultdict(list)
    for chart in sorted(options.folder("songs").glob("*.notes.csv")):
        name = chart.name.removesuffix(".notes.csv")
        (path,) = set(chart.parent.glob(f"{name}.*")) - {chart}
        heard = _hear(options, path)
        free = _transcriber(options.model).write(heard, None).notes
        notes, beats = _written(options.model, heard, "auto")
        rows["Free time"].append(chart_scores(free, read_notes(chart)))
        rows["`--beats auto`"].append(chart_scores(notes, read_notes(chart)))
        found = BarGrid(beats)
        print(f"{name}: {found.meter} at {60 / found.period:.1f} BPM", flush=True)
    print_table(
        [f"`songs/`, {len(rows['Free time'])} songs", "Pitch class", "Near the chart"], rows
    )


TABLES = lyrics, metres, rubato, pop, songs
