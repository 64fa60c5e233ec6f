import logging
import subprocess
import sys

import pytest

from sbs_torch.cli.app import app
from sbs_torch.cli.console import COMPILING, announce_compiling
from sbs_torch.pipelines import evaluate


@pytest.mark.parametrize("command", [[], *([c.callback.__name__] for c in app.registered_commands)])
def test_every_help_has_an_example(sbs, command):
    run = sbs(*command, "--help")
    assert run.status == 0
    assert "Example: sbs " in run.out


def test_help_loads_no_heavy_library():
    code = (
        "import atexit, sys; from sbs_torch.cli import main;"
        "atexit.register(lambda: print(*sys.modules)); main(['--help'])"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.splitlines()[-1].split())
    assert "typer" in loaded
    assert not loaded & {"torch", "numba", "scipy", "matplotlib", "music21", "mir_eval", "av"}


def test_compiling_is_announced_once_and_only_when_it_happens(capsys, monkeypatch):
    log = logging.getLogger("sbs_torch.kernels")
    monkeypatch.setattr(log, "filters", [])
    announce_compiling()
    assert capsys.readouterr() == ("", "")
    for name in ("_forward", "_trace"):
        log.debug("compiling %s", name)
    assert capsys.readouterr() == ("", COMPILING + "\n")


def test_a_traceback_needs_debug(sbs, monkeypatch):
    monkeypatch.setattr(evaluate, "evaluate", lambda *paths: 1 / 0)
    run = sbs("evaluate", "a", "b")
    assert run.status == 1
    assert run.err == "error: ZeroDivisionError: division by zero (--debug shows the traceback)\n"
    with pytest.raises(ZeroDivisionError):
        sbs("evaluate", "a", "b", "--debug")
