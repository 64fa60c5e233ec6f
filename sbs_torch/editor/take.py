"""One recording in the editor: what was heard of it, its draft, and the history of that."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from sbs_torch._values import Beats, InputError, PitchTrack
from sbs_torch.editor.edits import edited
from sbs_torch.editor.sound import Sound
from sbs_torch.io.files import Recording
from sbs_torch.io.output_folder import NOTES, OutputFolder
from sbs_torch.pipelines.correct.corrector import Corrector
from sbs_torch.pipelines.correct.draft import Draft
from sbs_torch.pipelines.correct.store import DraftFiles
from sbs_torch.pipelines.transcribe.job import transcription_files
from sbs_torch.pipelines.transcribe.transcriber import Transcription

_UNDONE = 500  # edits
_MIDI_DELAY = 1.0  # seconds without an edit, after which X.mid is brought up to date


class Stale(Exception):
    """The edit was made on notes that have been changed since, elsewhere."""


class Opened(NamedTuple):
    result: Transcription
    corrector: Corrector
    sound: Sound | None  # an F0 table has none
    beats: Beats | None

    @property
    def track(self) -> PitchTrack:
        return self.result.track


class Take:
    """Any thread may call it. ``hear`` is slow, and is called again after a `close`.

    With ``anew``, notes that nobody has touched are replaced when the take is first opened.
    """

    def __init__(
        self,
        recording: Recording,
        folder: OutputFolder,
        hear: Callable[[Recording], Opened],
        anew: bool,
    ) -> None:
        self.recording, self.files = recording, DraftFiles(folder, recording)
        self._folder, self._hear, self._anew = folder, hear, anew
        self._lock = threading.RLock()
        self._opened: Opened | None = None
        self._draft, self._revision = Draft(), ""
        self._undo: deque[Draft] = deque(maxlen=_UNDONE)
        self._redo: deque[Draft] = deque()
        self._midi: threading.Timer | None = None
        self.touched, self.checked_seconds = self.files.touched, 0.0
        with suppress(InputError):  # it is reported when the take is opened
            self.checked_seconds = self.files.checked_seconds()

    def open(self) -> Opened:
        with self._lock:
            self._opened = self._opened or self._hear(self.recording)
            return self._opened

    def close(self) -> None:
        """Free the memory of what was heard. The history stays."""
        with self._lock:
            self.flush()
            self._opened = None

    def current(self) -> tuple[Draft, dict[str, Any]]:
        """The draft as the files have it now, and the same as the page takes it."""
        with self._lock:
            opened = self.open()
            with self.files.lock():
                self._catch_up(opened)
            return self._draft, self._state()

    def edit(self, edit: dict[str, Any]) -> dict[str, Any]:
        """Carry out and save an edit, an "undo" or a "redo", if its ``revision`` is the last."""
        with self._lock:
            opened = self.open()
            with self.files.lock():
                self._catch_up(opened)
                if edit.get("revision") != self._revision:
                    raise Stale
                before, kind = self._draft, edit.get("kind")
                if kind in ("undo", "redo"):
                    source, other = (self._undo, self._redo)[:: 1 if kind == "undo" else -1]
                    if not source:
                        raise InputError(f"there is nothing to {kind}")
                    self._save(source[-1])
                    source.pop()
                    other.append(before)
                elif (after := edited(opened.corrector, before, edit)) != before:
                    self._save(after)
                    self._redo.clear()
                    if not (edit.get("continues") and self._undo):  # as a key that is held does
                        self._undo.append(before)
            return self._state()

    def hear_again(self) -> bool:
        """With the model as it now is. Its notes are taken only if nobody has touched the take."""
        with self._lock:
            if self._opened is None and self.files.touched:
                return False
        opened = self._hear(self.recording)  # while editing goes on
        with self._lock:
            closed, self._opened, self._anew = self._opened is None, opened, True
            taken = self.current()[0] == opened.corrector.fresh
            if closed:
                self.close()
            return taken

    def flush(self) -> None:
        """Bring X.mid up to date, unless it has become someone's own."""
        if self._midi is None:  # without waiting for a take that is being heard
            return
        with self._lock:
            if self._midi is None or self._opened is None:
                return
            self._midi.cancel()
            self._midi = None
            name, opened = self.recording.name, self._opened
            result = Transcription(self._draft.as_notes(), opened.beats, opened.result.heard)
            with suppress(InputError, OSError):
                self._folder.write(name, result, {".mid": transcription_files(name, [])[".mid"]})

    def _catch_up(self, opened: Opened) -> None:
        """With the files, which another process may have changed."""
        if not self.files.exists or (self._anew and not self.files.touched):
            with suppress(InputError):  # notes that have served as a score are kept
                if self.files.exists:
                    self._folder.check(self.recording.name, [NOTES])
                self.files.start(opened.corrector.fresh)
                self._update_midi()
        self._anew = False
        if self.files.revision != self._revision:
            self._keep(self.files.load(opened.corrector.fresh))
            self._undo.clear()
            self._redo.clear()
            if self.touched:
                self._update_midi()

    def _save(self, draft: Draft) -> None:
        self.files.save(draft)
        self._keep(draft)
        self._update_midi()

    def _keep(self, draft: Draft) -> None:
        self._draft, self._revision = draft, self.files.revision
        self.touched = draft.touched
        self.checked_seconds = sum(end - start for start, end in draft.checked)

    def _update_midi(self) -> None:
        if self._midi is not None:
            self._midi.cancel()
        self._midi = threading.Timer(_MIDI_DELAY, self.flush)
        self._midi.daemon = True
        self._midi.start()

    def _state(self) -> dict[str, Any]:
        draft = self._draft
        return {
            "revision": self._revision,
            "notes": draft.notes,
            "rests": draft.rests,
            "checked": draft.checked,
            "undo": len(self._undo),
            "redo": len(self._redo),
        }
