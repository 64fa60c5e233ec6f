"""The page's button: learn from what is checked, then redo the takes that nobody has touched."""

import threading
from contextvars import Context
from typing import Any

from sbs_torch._values import InputError
from sbs_torch.editor.workspace import LEARNED, Workspace
from sbs_torch.io.files import printable
from sbs_torch.io.profiles import check_replaceable
from sbs_torch.pipelines.adapt import Adapter
from sbs_torch.pipelines.profiles import has_gained, load_profile, save_profile
from sbs_torch.pipelines.runner.job import count
from sbs_torch.pipelines.runner.outcomes import Failure, attempt, describe

_NOTHING_CHECKED = "check a passage first: only what is checked is learned from"


class Learner:
    """Works in a thread of its own, so that editing can go on. The page polls its ``status``."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._stopped = workspace, False
        self.status: dict[str, Any] = {
            "learning": False,
            "rounds": 0,
            "report": [],
            "failed": False,
        }

    def start(self, context: Context) -> None:
        if self.status["learning"]:
            return
        if not any(take.checked_seconds for take in self._workspace.takes):
            raise InputError(_NOTHING_CHECKED)
        self._tell("Learning from what you have checked…", learning=True, failed=False)
        threading.Thread(target=context.run, args=[self._run], daemon=True).start()

    def stop(self) -> None:
        self._stopped = True

    def _tell(self, *report: str, **changes: Any) -> None:
        self.status = {**self.status, "report": list(map(printable, report)), **changes}

    def _run(self) -> None:
        report, failed = ["Learning failed; the terminal says why."], True
        try:
            report, failed = self._learn(), False
        except (InputError, OSError, MemoryError) as error:
            report = [describe(error)]
        finally:
            self._tell(*report, learning=False, failed=failed, rounds=self.status["rounds"] + 1)

    def _learn(self) -> list[str]:
        workspace, file = self._workspace, self._workspace.output / LEARNED
        check_replaceable(file)
        model, tracker, device, seed, _, accompaniment, *_ = workspace.settings
        adapter = Adapter(model, tracker, device, seed, accompaniment, workspace.output)
        checked = [take.recording for take in workspace.takes if take.checked_seconds]
        outcomes = [attempt(lambda one: adapter.hear(*one), recording) for recording in checked]
        hearings = [outcome for outcome in outcomes if not isinstance(outcome, Failure)]
        faults = [outcome.message for outcome in outcomes if isinstance(outcome, Failure)]
        if not hearings:
            raise InputError(faults[0] if faults else _NOTHING_CHECKED)
        faults += [hearing.warning for hearing in hearings if hearing.warning]
        profile = adapter.fit(hearings, workspace.output.resolve().name)
        for earlier in () if has_gained(profile) else (workspace.singer, file):
            if earlier and earlier.is_file() and has_gained(load_profile(earlier)):
                return [profile.gain, f"{earlier.name} stays as it is.", *faults]
        save_profile(profile, file)
        workspace.use(file)
        return [profile.gain, *self._redo(profile.gain), *faults]

    def _redo(self, gain: str) -> list[str]:
        takes, done, failures = self._workspace.by_recency(), 0, []
        for number, take in enumerate(takes, 1):
            if self._stopped:
                break
            self._tell(gain, f"Listening again: take {number} of {len(takes)}…")
            try:
                done += take.hear_again()
            except (InputError, OSError, MemoryError) as error:
                failures.append(Failure(take.recording, error).message)
        return [
            f"Transcribed {count(done, 'untouched take')} again. "
            "In the others, Shift+G redoes the notes that you have not set or checked.",
            *failures,
        ]
