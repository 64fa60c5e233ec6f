"""A new singer's profile from a few takes, and from the notes that were corrected for them."""

import os
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from sbs_torch._values import InputError, Notes, PitchTrack
from sbs_torch.io.files import AUDIO_SUFFIXES, companion, find_inputs, table_suffixes
from sbs_torch.io.scores.reading import find_score, read_melody
from sbs_torch.io.tables.kinds import read_beats, read_columns
from sbs_torch.models._heard import keeping_chains
from sbs_torch.models.intended._statistics import IntervalStatistics, Take
from sbs_torch.models.singer._corrections import Excerpts, excerpts_of
from sbs_torch.models.singer._fitting import GUESSED_LEEWAY
from sbs_torch.models.singer._intervals import fit_intervals
from sbs_torch.models.singer._lessons import Lessons, learn
from sbs_torch.models.singer._matching import match_score
from sbs_torch.models.singer._profile import Heard as Counts
from sbs_torch.models.singer._profile import Profile
from sbs_torch.models.singer._range import Range, take_range
from sbs_torch.models.singer._sampler import Sampler
from sbs_torch.models.singer._style import take_traits
from sbs_torch.models.singer._takes import FreeTake, GridTake, sung_pitches
from sbs_torch.pipelines.corrections import Corrections, check_labels, find_corrections
from sbs_torch.pipelines.hearing import Accompaniment, Heard
from sbs_torch.pipelines.profiles import load_population
from sbs_torch.pipelines.sources import open_device, read_source
from sbs_torch.pipelines.transcribe.transcriber import Transcriber

_SWEEPS, _BURN_IN = 16, 8


class Hearing(NamedTuple):
    """What one recording gives."""

    take: GridTake | FreeTake
    notes: int
    passages: list[Take]  # sung against written notes
    beats: Path | None
    score: Path | None  # found, even if no passage matched it
    traits: np.ndarray  # of its expression
    range: np.ndarray
    remark: str  # what was heard
    network: str  # the digest of the one that heard it, if there are excerpts
    labels: Path | None  # the corrected notes, if they are learned from
    excerpts: list[Excerpts]  # of those
    warning: str  # why they are not


class Adapter:
    """Hears recordings one at a time, and then fits their singer."""

    def __init__(
        self,
        model: str | os.PathLike[str] = "default",
        tracker: str | None = None,
        device: str | torch.device = "cpu",
        seed: int = 0,
        accompaniment: Accompaniment = "auto",
        labels: Path | None = None,
    ) -> None:
        if labels is not None and not labels.is_dir():
            raise InputError(f"{labels}: no such folder of corrected notes")
        self._device, self._seed, self._labels = open_device(device), seed, labels
        is_network = Path(model).suffix == ".safetensors"
        self._base = load_population("default" if is_network else model)
        listener = model if is_network or model == "bayes" else "default"
        self._transcriber = Transcriber(listener, tracker, self._device, seed, None, accompaniment)

    def hear(self, path: Path, name: str | None = None) -> Hearing:
        beats_file = companion(path, *table_suffixes("beats"))
        beats = read_beats(beats_file) if beats_file else None
        corrected = find_corrections(path, self._labels, name)
        with nullcontext() if corrected is None else keeping_chains():
            heard = self._transcriber.ear.hear([read_source(path, None, self._device)])[0]
        track, score = heard.track, corrected if corrected and _is_score(corrected) else None
        notes = score.notes if score else self._transcriber.write(heard, beats).notes
        if not len(notes) or not track.frequency.any():
            raise InputError(f"{path}: no singing was found")
        found, passages = (
            (score.file, [_checked(score.file, notes, track, path)])
            if score
            else _passages(path, notes)
        )
        take = FreeTake.make(track, notes) if beats is None else GridTake.make(track, beats, notes)
        return Hearing(
            take.to(self._device),
            len(notes),
            passages,
            beats_file,
            found,
            take_traits(track, notes),
            take_range(track),
            heard.remark,
            heard.network,
            # A score with its beats has written times, not those at which notes were heard.
            *_lesson(None if score and beats else corrected, heard, path),
        )

    def fit(self, hearings: Sequence[Hearing], name: str) -> Profile:
        if not hearings:
            raise InputError("a profile needs at least one recording with singing in it")
        takes = [hearing.take for hearing in hearings]
        sampler = Sampler(takes, [0] * len(takes), self._base._population).to(self._device)
        sampler.run(torch.Generator().manual_seed(self._seed), _SWEEPS, _BURN_IN)
        _, mean, deviation = sampler.cpu().estimates()
        heard = Counts(
            len(takes),
            sum(hearing.beats is not None for hearing in hearings),
            sum(bool(hearing.passages) for hearing in hearings),
        )
        passages = [passage for hearing in hearings for passage in hearing.passages]
        intervals = self._fit_intervals(passages, heard.with_scores)
        return replace(
            self._base,
            name=name,
            heard=heard,
            intervals=intervals,
            _style=self._base._style.fitted([hearing.traits for hearing in hearings]),
            _range=(self._base._range or Range.guess()).fitted([x.range for x in hearings]),
            _leeway=None,
            _lessons=self._learn(hearings),
            _mean=mean[0],
            _deviation=deviation[0],
        )

    def _learn(self, hearings: Sequence[Hearing]) -> Lessons | None:
        """Audio and F0 tables are heard by two networks; the one with more labels is taught."""
        excerpts: dict[str, list[Excerpts]] = {}
        for hearing in hearings:
            if hearing.excerpts:
                excerpts.setdefault(hearing.network, []).extend(hearing.excerpts)
        if not excerpts:
            return None
        network = max(excerpts, key=lambda network: len(excerpts[network]))
        leeway = self._base._leeway or load_population("default")._leeway or GUESSED_LEEWAY
        return learn(excerpts[network], leeway, network)

    def _fit_intervals(self, passages: list[Take], takes: int) -> IntervalStatistics:
        """Shrunk toward the population or a typical amateur, whichever the takes are like.

        With no scores that is the amateur's, which ``sbs intended`` assumes of anyone.
        """
        priors = IntervalStatistics.population(), self._base.intervals
        prior = max(priors, key=lambda prior: prior.log_likelihood(passages))
        return fit_intervals(passages, takes, prior, self._base._interval_worth)


def adapt(
    recordings: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    name: str = "singer",
    labels: str | os.PathLike[str] | None = None,
    accompaniment: Accompaniment = "auto",
    model: str | os.PathLike[str] = "default",
    tracker: str | None = None,
    device: str | torch.device = "cpu",
    seed: int = 0,
) -> Profile:
    """One singer's profile, as ``sbs adapt`` writes it.

    Args:
        recordings: audio files, F0 tables or their folders. Beats, scores and corrected notes
            beside them are used.
        name: the singer's, for display.
        labels: the folder of the corrected ``X.notes.csv``, if they are not beside the takes.
        accompaniment: "yes" or "no" for whether the voice is in a mixture, or "auto" to hear that.
        model: "default", "bayes" for untrained priors, a ``population.json``, or the file of
            a network to adapt in place of the bundled one.
        tracker: "yin" or "swift".
        device: a torch device.
        seed: of the sampler.

    Raises:
        InputError: a file or an argument cannot be used; the message says why.
    """
    paths = [recordings] if isinstance(recordings, str | os.PathLike) else recordings
    found = find_inputs(map(Path, paths), AUDIO_SUFFIXES, table_suffixes("f0"))
    folder = None if labels is None else Path(labels)
    adapter = Adapter(model, tracker, device, seed, accompaniment, folder)
    return adapter.fit([adapter.hear(*recording) for recording in found], name)


def _is_score(corrected: Corrections) -> bool:
    """A whole file in whole semitones is. Notes as sung are not."""
    return corrected.whole and np.abs(corrected.notes.pitch - corrected.notes.midi).max() < 0.02


def _lesson(
    corrected: Corrections | None, heard: Heard, recording: Path
) -> tuple[Path | None, list[Excerpts], str]:
    if corrected is None or heard.evidence is None:
        return None, [], ""
    try:
        if len(corrected.notes):
            check_labels(corrected.file, corrected.notes, heard.track.pitch, recording)
    except InputError as error:
        return None, [], f"{error}, so it is not taken for corrected notes"
    return corrected.file, excerpts_of(heard.evidence, corrected.notes, corrected.passages), ""


def _checked(score: Path, notes: Notes, track: PitchTrack, recording: Path) -> Take:
    sung = sung_pitches(track, notes)
    right = np.abs(np.diff(sung - notes.midi)) < 1
    if np.isfinite(sung).mean() < 0.5 or right.sum() < 0.45 * len(right):
        raise InputError(
            f"{score}: does not match {recording.name}; only {right.sum()} of its {len(right)} "
            "intervals are sung at their times"
        )
    return sung, notes.midi


def _passages(path: Path, notes: Notes) -> tuple[Path | None, list[Take]]:
    if table := companion(path, *table_suffixes("sung")):
        columns = read_columns(table, ["pitch"], ["score_pitch"])
        if "score_pitch" in columns and np.isfinite(np.diff(columns["score_pitch"])).any():
            return table, [(columns["pitch"], columns["score_pitch"])]
    if score := find_score(path):
        return score, match_score(notes.pitch, read_melody(score).pitch)
    return None, []
