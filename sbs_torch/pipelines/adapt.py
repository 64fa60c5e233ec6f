"""A new singer's profile from a few takes."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from sbs_torch._values import InputError, Notes, PitchTrack
from sbs_torch.io.files import AUDIO_SUFFIXES, companion, find_inputs, table_suffixes
from sbs_torch.io.output_folder import is_own_output
from sbs_torch.io.scores.reading import find_score, read_melody
from sbs_torch.io.tables.kinds import read_beats, read_columns, read_notes
from sbs_torch.models.intended._statistics import IntervalStatistics, Take
from sbs_torch.models.singer._intervals import USUAL_WORTH, fit_intervals
from sbs_torch.models.singer._matching import match_score
from sbs_torch.models.singer._profile import Heard, Profile
from sbs_torch.models.singer._sampler import Sampler
from sbs_torch.models.singer._style import take_traits
from sbs_torch.models.singer._takes import FreeTake, GridTake, sung_pitches
from sbs_torch.models.singer._traits import first_guess
from sbs_torch.pipelines.hearing import Accompaniment
from sbs_torch.pipelines.networks import model_file
from sbs_torch.pipelines.profiles import POPULATION, load_profile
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
    remark: str  # what was heard


class Adapter:
    """Hears recordings one at a time, and then fits their singer."""

    def __init__(
        self,
        model: str | os.PathLike[str] = "default",
        tracker: str | None = None,
        device: str | torch.device = "cpu",
        seed: int = 0,
        accompaniment: Accompaniment = "auto",
    ) -> None:
        self._device, self._seed = open_device(device), seed
        if model == "bayes":
            guess, amateur = first_guess(), IntervalStatistics.population()
            base = Profile("population", Heard(), amateur, *guess[:2], guess, USUAL_WORTH)
        else:
            base = load_profile(POPULATION if model == "default" else model_file(model, "bayes"))
            if base.heard.takes:
                raise InputError(f"{model}: is one singer's profile, not a population.json")
        self._base = base
        name = "bayes" if model == "bayes" else "default"
        self._transcriber = Transcriber(name, tracker, self._device, seed, None, accompaniment)

    def hear(self, path: Path) -> Hearing:
        beats_file = companion(path, *table_suffixes("beats"))
        beats = read_beats(beats_file) if beats_file else None
        if timed := _timed_score(path):
            score, notes = timed
            heard = self._transcriber.ear.hear([read_source(path, None, self._device)])[0]
        else:
            notes, _, heard = self._transcriber(path, beats)
        track = heard.track
        if not len(notes) or not track.frequency.any():
            raise InputError(f"{path}: no singing was found")
        found, passages = (
            (score, [_checked(score, notes, track, path)]) if timed else _passages(path, notes)
        )
        take: GridTake | FreeTake
        if beats is None:
            take = FreeTake.make(track, notes, self._device)
        else:
            take = GridTake.make(track, beats, notes).to(self._device)
        traits = take_traits(track, notes)
        return Hearing(take, len(notes), passages, beats_file, found, traits, heard.remark)

    def fit(self, hearings: Sequence[Hearing], name: str) -> Profile:
        if not hearings:
            raise InputError("a profile needs at least one recording with singing in it")
        takes = [hearing.take for hearing in hearings]
        sampler = Sampler(takes, [0] * len(takes), self._base._population).to(self._device)
        sampler.run(torch.Generator().manual_seed(self._seed), _SWEEPS, _BURN_IN)
        _, mean, deviation = sampler.cpu().estimates()
        heard = Heard(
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
            _mean=mean[0],
            _deviation=deviation[0],
        )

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
    accompaniment: Accompaniment = "auto",
    model: str | os.PathLike[str] = "default",
    tracker: str | None = None,
    device: str | torch.device = "cpu",
    seed: int = 0,
) -> Profile:
    """One singer's profile, as ``sbs adapt`` writes it.

    Args:
        recordings: audio files, F0 tables or their folders. Beats and scores beside them are used.
        name: the singer's, for display.
        accompaniment: "yes" or "no" for whether the voice is in a mixture, or "auto" to hear that.
        model: "default", "bayes" for untrained priors, or a ``population.json``.
        tracker: "yin" or "swift".
        device: a torch device.
        seed: of the sampler.

    Raises:
        InputError: a file or an argument cannot be used; the message says why.
    """
    paths = [recordings] if isinstance(recordings, str | os.PathLike) else recordings
    found = find_inputs(map(Path, paths), AUDIO_SUFFIXES, table_suffixes("f0"))
    adapter = Adapter(model, tracker, device, seed, accompaniment)
    return adapter.fit([adapter.hear(recording.path) for recording in found], name)


def _timed_score(path: Path) -> tuple[Path, Notes] | None:
    """An ``X.notes.csv`` of whole semitones. Notes as sung, or as transcribed, are no score."""
    file = companion(path, *table_suffixes("notes"))
    if file is None or is_own_output(file):
        return None
    notes = read_notes(file)
    return (file, notes) if len(notes) and np.abs(notes.pitch - notes.midi).max() < 0.02 else None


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
