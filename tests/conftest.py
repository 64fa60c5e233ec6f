import os
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from hypothesis import settings
from songs import duo, song  # noqa: F401 (fixtures)

from sbs_torch.cli import main

pytest.register_assert_rewrite("examples")
settings.register_profile("quick", deadline=None, derandomize=True, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the development data is not beside this checkout")
    return folder


@pytest.fixture
def scripts(monkeypatch):
    """Lets a test import the repository's scripts."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")


def pytest_configure():
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)  # the workers already fill the cores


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


@pytest.fixture
def small_choir(monkeypatch):
    """One synthetic singer to a part, one chorale, and three pieces of any other kind."""
    from sbs_torch.io.scores.reading import read_score
    from sbs_torch.train.choir import data as choir_data
    from sbs_torch.train.choir import repertoire
    from sbs_torch.train.choir.chorales import corpus_folder

    chorale = corpus_folder() / "bach" / "bwv269.mxl"
    monkeypatch.setattr(choir_data, "_SYNTHETIC_SINGERS", 1)
    monkeypatch.setattr(repertoire, "chorales", lambda: {chorale: read_score(chorale)})
    monkeypatch.setattr(repertoire, "_MOST", 3)
