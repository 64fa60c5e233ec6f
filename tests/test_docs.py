"""The Python examples in the README and the docs run."""

import re
import shutil
from pathlib import Path

import pytest
import soundfile
from tones import RATE, voice

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: "\n".join(blocks)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
}


def test_a_users_encoder_learns_through_the_layer():
    names = {}
    exec(PAGES["your-network.md"], names)
    assert names["losses"][-1] < 0.2 * names["losses"][0]
    assert all(weight.grad.abs().sum() > 0 for weight in names["encoder"].parameters())
    assert (names["best"].states == names["truth"])[names["mask"]].float().mean() > 0.95
    assert names["spans"][0].tolist() == [[first, first + 6] for first in range(0, 48, 6)]


@pytest.mark.parametrize("real", [False, True])
def test_an_equaliser_learns_through_the_note_model(request, tmp_path, monkeypatch, real):
    monkeypatch.chdir(tmp_path)
    if real:
        shutil.copy(request.getfixturevalue("shared_data") / "solo/1072.flac", "take.flac")
    else:
        soundfile.write("take.flac", voice([60, 62, 64, 60]), RATE)
    names = {}
    exec(PAGES["notes-layer.md"], names)
    assert len(names["notes"][0]) >= 4
    assert names["losses"][-1] < 0.95 * names["losses"][0]


@pytest.mark.parametrize("page", sorted(PAGES.keys() - {"your-network.md", "notes-layer.md"}))
def test_examples_run_after_the_demo(sbs, page):
    assert sbs("demo", "-o", "out").status == 0
    exec(PAGES[page], {})
