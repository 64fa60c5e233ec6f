from typing import NamedTuple

import pytest

from sbs_torch.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def sbs(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, in an empty working folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Run(stop.value.code, *capsys.readouterr())

    return run
