"""Audio or an F0 table to the singer's contour and notes, whether or not a band is playing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Literal, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sbs_torch._transfers import read_back, sent
from sbs_torch._values import HOP, InputError, Notes, PitchTrack, midi_to_hz
from sbs_torch.features import PitchFrames, PitchTracker, Yin
from sbs_torch.features._choice import make_tracker
from sbs_torch.features._framing import frame_count
from sbs_torch.features._sound import sound_features
from sbs_torch.models._heard import KEEP_CHAINS, NoteEvidence
from sbs_torch.models.free_time import FreeTimeBayes, FreeTimeNetwork
from sbs_torch.models.free_time._adapter import NoteAdapter
from sbs_torch.models.free_time._evidence import midi_pitch
from sbs_torch.models.melody.compass import Compass
from sbs_torch.models.melody.listening import listen
from sbs_torch.models.melody.network import MelodyNetwork
from sbs_torch.models.singer import Profile
from sbs_torch.pipelines.networks import digest_of, model_of_kind
from sbs_torch.pipelines.sources import Signal

Accompaniment = Literal["auto", "yes", "no"] | bool
NoteModel = MelodyNetwork | FreeTimeNetwork | FreeTimeBayes


@dataclass(frozen=True, eq=False)
class Heard:
    """On the host, but for chains that are kept, and a waveform that was given on a device."""

    track: PitchTrack
    level: np.ndarray | None  # [T] the voice's in dB, from audio
    evidence: NoteEvidence | None  # from a learned model
    find_notes: Callable[[], Notes] = Notes.empty  # where there is no evidence
    mixture: Tensor | None = None  # [N] the waveform, if it has an accompaniment
    remark: str = ""  # what was heard, and by what, for the user
    network: str = ""  # the digest of the one that gave the evidence, if its chains are kept

    @cached_property
    def notes(self) -> Notes:
        """In free time. The untrained model looks for them only if they are asked for."""
        return self.find_notes() if self.evidence is None else self.evidence.notes


class Ear(Protocol):
    def hear(
        self, signals: Sequence[Signal], budget: float = 0, taught: bool = True
    ) -> list[Heard]:
        """The signals are one batch, of which a network holds ``budget`` seconds at a time.

        A singer's corrections apply only if ``taught``.
        """


class _Known(NamedTuple):
    """A network, and what a singer's profile has for it."""

    digest: Callable[[], str] = str
    adapter: NoteAdapter | None = None
    compass: Compass | None = None
    remark: str = ""

    @classmethod
    def of(cls, network: torch.nn.Module, singer: Profile | None) -> "_Known":
        known = cls(cache(partial(digest_of, network)))
        if singer is not None and singer._range is not None and singer.heard.takes:
            known = known._replace(compass=singer._range.compass(singer.heard.takes))
        lessons = None if singer is None else singer._lessons
        if lessons is None or not lessons.gained:
            return known
        adapter, remark = lessons.adapter(known.digest()), "as the singer's corrections taught"
        if lessons.network != known.digest():
            used = "not used" if adapter is None else "used in part and unchecked"
            remark = f"the singer's corrections {used}, as they were made with another network"
        return known._replace(adapter=adapter, remark=remark)

    def now(self, taught: bool) -> "_Known":
        """For one call. Hashing the weights is left to those who keep chains to learn from."""
        known = self if KEEP_CHAINS.get() else self._replace(digest=str)
        return known if taught else known._replace(adapter=None, remark="")


class TrackerEar:
    """A pitch tracker, or an F0 table, under a model of notes; with no model, the contour alone."""

    def __init__(
        self,
        model: FreeTimeNetwork | FreeTimeBayes | None,
        tracker: PitchTracker,
        device: torch.device,
        singer: Profile | None = None,
    ) -> None:
        self._known = _Known.of(model, singer) if isinstance(model, FreeTimeNetwork) else _Known()
        self._model = None if model is None else model.to(device)
        self._tracker, self._device = tracker.to(device), device

    def hear(
        self, signals: Sequence[Signal], budget: float = 0, taught: bool = True
    ) -> list[Heard]:
        model, known = self._model, self._known.now(taught)
        tracked = _track(signals, self._tracker, self._device, isinstance(model, FreeTimeNetwork))
        found: Sequence[NoteEvidence | None] = [None] * len(signals)
        if isinstance(model, FreeTimeNetwork):
            inputs = [(midi_pitch(frames.frequency), sound) for frames, sound in tracked]
            found = model.evidence(inputs, round(budget / HOP), known.adapter)
        results = []
        for (frames, _), evidence in zip(tracked, found, strict=True):
            notes: Callable[[], Notes] = Notes.empty
            if isinstance(model, FreeTimeBayes):
                notes = partial(self._by_bayes, model, frames)
            level = None if frames.power is None else frames.power.numpy()
            contour = PitchTrack(frames.frequency.double().numpy())
            results.append(
                Heard(contour, level, evidence, notes, None, known.remark, known.digest())
            )
        return results

    def _by_bayes(self, model: FreeTimeBayes, frames: PitchFrames) -> Notes:
        there = (None if part is None else sent(part, self._device) for part in frames)
        return model.transcribe(PitchFrames._make(there))


class MelodyEar:
    """The melody network for audio, and ``tracked`` for F0 tables.

    With ``only_mixtures`` a voice alone is left to ``tracked`` too. With no ``network`` that is
    always so, and the bundled one only gives ``tracked`` the F0 of a mixture's melody.
    """

    def __init__(
        self,
        network: MelodyNetwork | None,
        tracked: Ear,
        accompanied: bool | None,
        device: torch.device,
        only_mixtures: bool,
        singer: Profile | None = None,
    ) -> None:
        self._only_contour = network is None
        self._only_mixtures = only_mixtures or network is None
        if network is None and accompanied is not False:
            network = model_of_kind("default", "melody")
        self._known = _Known() if network is None else _Known.of(network, singer)
        if self._only_contour:
            self._known = self._known._replace(adapter=None)
        self._network = None if network is None else network.to(device)
        self._tracked, self._accompanied = tracked, accompanied

    def hear(
        self, signals: Sequence[Signal], budget: float = 0, taught: bool = True
    ) -> list[Heard]:
        audio = {index: x for index, x in enumerate(signals) if isinstance(x, Tensor)}
        heard: dict[int, Heard] = {}
        if audio and not (self._only_mixtures and self._accompanied is False):
            melodies = self._melodies(list(audio.values()), budget, taught)
            heard = dict(zip(audio, melodies, strict=True))
        passed = {}
        for index, signal in enumerate(signals):
            if index not in heard or (self._only_mixtures and heard[index].mixture is None):
                passed[index] = signal
            elif self._only_contour:
                passed[index] = heard[index].track
        for index, result in zip(
            passed, self._tracked.hear(list(passed.values()), budget, taught), strict=True
        ):
            if index in heard and (first := heard[index]).mixture is not None:
                result = replace(result, level=first.level, mixture=first.mixture)
            heard[index] = result
        return [
            replace(heard[index], remark=self._remark(heard[index]))
            if index in audio
            else heard[index]
            for index in range(len(signals))
        ]

    def _melodies(self, audio: Sequence[Tensor], budget: float, taught: bool) -> list[Heard]:
        assert self._network is not None
        (digest, adapter, compass, remark), results = self._known.now(taught), []
        melodies = listen(
            self._network, audio, self._accompanied, round(budget / HOP), adapter, compass
        )
        for signal, (evidence, level, accompanied) in zip(audio, melodies, strict=True):
            contour = PitchTrack(np.nan_to_num(midi_to_hz(evidence.pitch.double().numpy())))
            mixture = signal[0] if accompanied else None
            results.append(
                Heard(
                    contour,
                    level.numpy(),
                    evidence,
                    mixture=mixture,
                    remark=remark,
                    network=digest(),
                )
            )
        return results

    def _remark(self, heard: Heard) -> str:
        setting = "voice alone" if heard.mixture is None else "voice with accompaniment"
        if self._only_contour and heard.mixture is not None:
            setting += ", its F0 by the bundled weights"
        elif self._only_contour and self._accompanied is None:
            setting += ", as judged by the bundled weights"
        return f"{setting}, {heard.remark}" if heard.remark else setting


def make_ear(
    model: NoteModel | None,
    tracker: str | None,
    accompaniment: Accompaniment,
    device: torch.device,
    singer: Profile | None = None,
) -> Ear:
    """The ear of a model; with None, one for the contour alone.

    A model that reads F0 keeps its tracker for a voice alone. So does the melody network, through
    the bundled free-time network, if a ``tracker`` is named. A ``singer`` lends their range, and
    what their corrections taught.
    """
    settings = {"auto": None, "yes": True, "no": False, True: True, False: False}
    if accompaniment not in settings:
        raise InputError(f"accompaniment must be auto, yes or no, not {accompaniment!r}")
    network, of_f0 = None, model
    if isinstance(model, MelodyNetwork):
        network, of_f0 = model, model_of_kind("default", "free_time")
    assert not isinstance(of_f0, MelodyNetwork)
    tracked = TrackerEar(of_f0, make_tracker(tracker), device, singer)
    return MelodyEar(network, tracked, settings[accompaniment], device, tracker is not None, singer)


def _track(
    signals: Sequence[Signal], tracker: PitchTracker, device: torch.device, with_sound: bool
) -> list[tuple[PitchFrames, Tensor | None]]:
    """Each signal's frames [T] on the host, and on the device what the free-time network hears of
    it. Audio is one batch."""
    audio, heard = [signal[0] for signal in signals if isinstance(signal, Tensor)], []
    if audio:
        waveform = audio[0][None] if len(audio) == 1 else pad_sequence(audio, batch_first=True)
        waveform, lengths = sent(waveform, device), torch.tensor([len(x) for x in audio])
        frames, sound = tracker(waveform, lengths), None
        if with_sound and waveform.shape[1]:
            # The network was trained on YIN's aperiodicity.
            by_yin = frames if isinstance(tracker, Yin) else Yin()(waveform, lengths)
            sound = sound_features(waveform, sent(lengths, device), by_yin)
        parts = read_back(frames)
        for item, signal in enumerate(audio):
            own = item, slice(frame_count(len(signal)))
            heard.append(
                (
                    PitchFrames._make(part[own] for part in parts),
                    None if sound is None else sound[own],
                )
            )
    for index, track in enumerate(signals):
        if isinstance(track, PitchTrack):
            frequency = np.nan_to_num(track.frequency, posinf=0).clip(min=0)
            heard.insert(index, (PitchFrames(torch.tensor(frequency, dtype=torch.float32)), None))
    return heard
