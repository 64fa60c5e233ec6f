"""One hearing of one short take serves every test of the editor."""

import shutil
from contextlib import ExitStack

import pytest
import soundfile
from tones import RATE, voice, with_hiss

from sbs_torch.editor.server import serving
from sbs_torch.editor.workspace import Settings, Workspace
from sbs_torch.io.files import find_inputs


@pytest.fixture(scope="session")
def sung(tmp_path_factory):
    """Six notes of half a second from 0.5 s, each ending in 60 ms of silence."""
    path = tmp_path_factory.mktemp("sung") / "take.wav"
    soundfile.write(path, with_hiss(voice([60, 62, 64, 65, 67, 64])), RATE)
    return path


@pytest.fixture(scope="session")
def opened(sung):
    workspace = Workspace(find_inputs([sung], [".wav"]), sung.parent / "out", Settings())
    return workspace.take(0).open()


@pytest.fixture
def workspace(sung, opened, tmp_path, monkeypatch):
    """Makes a workspace on ``tmp_path / "out"``, as each new server would."""
    monkeypatch.setattr(Workspace, "_hear", lambda *_: opened)
    made = []

    def make(*names, **settings):
        files = [tmp_path / "takes" / f"{name}.wav" for name in names or ["take"]]
        for file in files:
            file.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(sung, file)
        made.append(Workspace(find_inputs(files, [".wav"]), tmp_path / "out", Settings(**settings)))
        return made[-1]

    yield make
    for one in made:
        one.flush()


@pytest.fixture
def serve():
    with ExitStack() as servers:
        yield lambda workspace: servers.enter_context(serving(workspace))
