"""Correcting notes in the editor."""

import time
from collections import Counter
from dataclasses import replace

import numpy as np
import torch

from benchmarks.common import Options
from benchmarks.notes import tracked_transcriber
from benchmarks.songs import over_a_backing
from sbs_torch._measures import note_scores
from sbs_torch._values import SAMPLE_RATE, Notes
from sbs_torch.editor.server import serving
from sbs_torch.editor.workspace import Settings, Workspace
from sbs_torch.io.audio.recordings import read_audio, write_audio
from sbs_torch.io.files import Recording
from sbs_torch.io.tables.kinds import read_notes
from sbs_torch.pipelines.correct.corrector import Corrector, heard_for_correcting
from sbs_torch.pipelines.correct.draft import TOUCHING, Draft, Note, free_notes
from sbs_torch.pipelines.transcribe.take import read_take
from sbs_torch.pipelines.transcribe.transcriber import Transcriber

_TIME, _SHARE, _PITCH = 0.05, 0.2, 0.4999  # the tolerances of COnPOff
_MOST_EDITS = 20  # for one note
_FRAMES = 200
_SCROLL = """async (frames) => {
  const { scrollTo, view } = await import("./view.js");
  for (let frame = 0; frame < frames; frame++) {
    scrollTo(view.start + 15 / view.scale);
    await new Promise(requestAnimationFrame);
  }
}"""


class Labeller:
    """Goes through a take from its start, edits the first error, and accepts what is right."""

    def __init__(self, corrector: Corrector) -> None:
        self._corrector, self.draft, self.edits = corrector, corrector.fresh, Counter[str]()

    def correct(self, reference: Notes) -> None:
        end = self._corrector.seconds
        truth = [note._replace(offset=min(note.offset, end)) for note in free_notes(reference)]
        for done, (true, following) in enumerate(zip(truth, [*truth[1:], None], strict=True)):
            for _ in range(_MOST_EDITS):
                if (edit := self._edit(done, true, following)) is None:
                    break
                self.edits[edit[0]] += 1
                self.draft = edit[1]
            else:
                raise RuntimeError(f"the labeller cannot reach {true}")
            self.draft = self._corrector.check(self.draft, (0, self.draft.notes[done].offset))
        while ahead := self.draft.notes[len(truth) :]:
            self.edits["delete"] += 1
            self.draft = self._corrector.delete(self.draft, ahead[0].span)

    def _edit(self, done: int, true: Note, following: Note | None) -> tuple[str, Draft] | None:
        """The next step toward ``true``, or None if the note after the first ``done`` is right."""
        corrector, draft = self._corrector, self.draft
        note, second = (*draft.notes[done : done + 2], None, None)[:2]
        if note is not None and not _wrong(note, true):
            return None
        if note is None or _shared(note, true) < 0.3 * min(_length(note), _length(true)):
            if note is not None and note.middle < true.middle:
                return "delete", corrector.delete(draft, note.span)
            return "add", corrector.add(self._cleared(true, None), true.span)
        wrong = _wrong(note, true)[0]
        if wrong == "offset" and second and _shared(second, true) > 0.5 * _length(second):
            return "join", corrector.join(draft, note.span)
        if wrong == "offset" and following and _shared(note, following) > 0.5 * _length(following):
            return "split", corrector.split(draft, note.span, following.onset)
        new = note._replace(**{wrong: getattr(true, wrong)})
        return wrong, corrector.put(self._cleared(new, note), [note], [new])

    def _cleared(self, new: Note, old: Note | None) -> Draft:
        """With held notes moved out of the way, as by dragging the joint: that is no extra edit."""
        notes = []
        for note in self.draft.notes:
            if note != old and note in self.draft.held and _shared(note, new) > TOUCHING:
                early = note.onset < new.onset
                note = note._replace(offset=new.onset) if early else note._replace(onset=new.offset)
            notes += [note] * (_length(note) > 0)
        return replace(self.draft, notes=tuple(notes))


def _wrong(note: Note, true: Note) -> list[str]:
    limits = {"onset": _TIME, "offset": max(_TIME, _SHARE * _length(true)), "pitch": _PITCH}
    errors = {name: abs(getattr(note, name) - getattr(true, name)) for name in limits}
    return [name for name, limit in limits.items() if round(errors[name], 4) > limit]


def _length(note: Note) -> float:
    return note.offset - note.onset


def _shared(first: Note, second: Note) -> float:
    return min(first.offset, second.offset) - max(first.onset, second.onset)


def edits(options: Options) -> None:
    """The edits that a simulated labeller needs, with and without decoding again after each."""
    default = Transcriber(options.model)
    print("\n| | Notes | Edits without | With | Of pitch, without | With | COnPOff at the end |")
    print("|---|---|---|---|---|---|---|")
    for label, corpus, suffix, transcriber, backed in (
        ("`solo/`", "solo", ".flac", default, False),
        ("`solo/` over a backing", "solo", ".flac", default, True),
        ("`lyrics/`", "lyrics", ".opus", default, False),
        ("`lyrics/` over a backing", "lyrics", ".opus", default, True),
        ("`lyrics/`, `--tracker yin`", "lyrics", ".opus", tracked_transcriber(), False),
    ):
        folder, notes, reached = options.folder(corpus), 0, []
        made = Counter[str](), Counter[str]()
        for index, name in enumerate(options.names(corpus, suffix)):
            audio = read_audio(folder / f"{name}{suffix}")[0]
            audio = over_a_backing(options, audio, index) if backed else audio
            take = read_take(audio, None, SAMPLE_RATE, torch.device("cpu"))
            result = heard_for_correcting(transcriber, take)
            notes += len(truth := read_notes(folder / f"{name}.notes.csv"))
            for mend in (False, True):
                labeller = Labeller(Corrector(result, mend))
                labeller.correct(truth)
                made[mend].update(labeller.edits)
                reached.append(note_scores(labeller.draft.as_notes(), truth).conpoff)
        counts = notes, *(one.total() for one in made), *(one["pitch"] for one in made)
        print(f"| {label} | {' | '.join(map(str, counts))} | {np.mean(reached):.3f} |", flush=True)


def speed(options: Options) -> None:
    """Opening, editing and scrolling ten minutes of singing, and its first half minute."""
    from chromium import chromium

    files = sorted(options.folder("solo").glob("*.flac"))[:24]
    audio = np.resize(np.concatenate([read_audio(file)[0] for file in files]), 600 * SAMPLE_RATE)
    print("\n| Seconds | Notes | To open, CPU s | An edit, CPU ms: median | Most ", end="")
    print("| A frame of scrolling, CPU ms |\n" + "|---" * 6 + "|")
    for seconds in (30, 600):
        write_audio(
            path := options.keep / f"{seconds}.wav", audio[: seconds * SAMPLE_RATE], SAMPLE_RATE
        )
        settings = Settings(options.model)
        workspace = Workspace([Recording(path, path.stem)], options.keep / "edits", settings)
        times = [time.process_time()]
        draft, state = (take := workspace.take(0)).current()
        times.append(time.process_time())
        for note in draft.notes[:: len(draft.notes) // 20]:
            rows = [[note.onset, note.middle, note.pitch, note.midi]]
            edit = {"kind": "put", "span": list(note.span), "notes": rows}
            state = take.edit({**edit, "revision": state["revision"]})
            times.append(time.process_time())
        while state["undo"]:
            state = take.edit({"kind": "undo", "revision": state["revision"]})
        with serving(workspace) as address, chromium() as browser:
            page = browser.new_page(viewport={"width": 1440, "height": 820})
            page.goto(address)
            page.wait_for_selector("#cover", state="hidden")
            session = page.context.new_cdp_session(page)
            session.send("Performance.enable", {"timeDomain": "threadTicks"})
            page.evaluate(_SCROLL, _FRAMES)
            metrics = session.send("Performance.getMetrics")["metrics"]
        work = next(one["value"] for one in metrics if one["name"] == "TaskDuration") / _FRAMES
        opening, *each = np.diff(times)
        cells = opening, 1000 * np.median(each), 1000 * max(each), 1000 * work
        print(f"| {seconds} | {len(draft.notes)} | {' | '.join(f'{x:.1f}' for x in cells)} |")


TABLES = edits, speed
