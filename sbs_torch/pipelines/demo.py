"""A phrase sung by the synthesiser and transcribed, for a first run that needs no recording."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from sbs_torch._values import SAMPLE_RATE, Notes
from sbs_torch.io.audio.recordings import write_audio
from sbs_torch.io.output_folder import OutputFolder
from sbs_torch.models._voice import sing_notes
from sbs_torch.pipelines.transcribe.job import TranscribeJob, transcription_files
from sbs_torch.pipelines.transcribe.transcriber import Transcriber

_NAME = "demo"
# "Frère Jacques" (traditional), bars 1, 3, 5 and 7: each note's pitch, start and length in beats.
_PHRASE = (
    *((62, 0, 1), (64, 1, 1), (66, 2, 1), (62, 3, 0.8)),
    *((66, 4, 1), (67, 5, 1), (69, 6, 1.6)),
    *((69, 8, 0.5), (71, 8.5, 0.5), (69, 9, 0.5), (67, 9.5, 0.5), (66, 10, 1), (62, 11, 0.7)),
    *((62, 12, 1), (57, 13, 1), (62, 14, 2)),
)
_BEAT = 0.55
_LEAD = 0.3


class Demo(NamedTuple):
    sung: Notes
    heard: Notes
    f_measure: float  # for onset and pitch
    files: list[Path]


def run_demo(output: Path, transcriber: Transcriber, seed: int = 0) -> Demo:
    """Write ``demo.wav`` and its notes, MIDI and plot."""
    folder, writers = OutputFolder(output, TranscribeJob.name), transcription_files(_NAME, ["plot"])
    folder.check(_NAME, [".wav", *writers])
    pitch, start, length = np.array(_PHRASE).T
    onset, offset = _LEAD + _BEAT * start, _LEAD + _BEAT * (start + length)
    sung = Notes(onset, offset, pitch, pitch.astype(np.int64), np.ones(len(pitch)))
    samples = sing_notes(sung, torch.Generator().manual_seed(seed)).numpy()
    (audio,) = folder.write(_NAME, samples, {".wav": _write_phrase})
    result = transcriber(audio)
    files = folder.write(_NAME, result, writers)
    return Demo(sung, result.notes, _f_measure(result.notes, sung), [audio, *files])


def _f_measure(heard: Notes, sung: Notes) -> float:
    """As ``sbs evaluate`` gives it, without the second that importing ``mir_eval`` takes.

    The phrase's notes lie so far apart that no heard note can match two.
    """
    timely = abs(heard.onset - sung.onset[:, None]).round(4) <= 0.05
    found = timely & (abs(heard.pitch - sung.pitch[:, None]) <= 0.5)
    return 2 * int(found.any(1).sum()) / (len(heard) + len(sung))


def _write_phrase(samples: np.ndarray, path: Path) -> None:
    write_audio(path, samples, SAMPLE_RATE)
