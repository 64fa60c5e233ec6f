"""The Python examples in the README and the docs run."""

import re
from pathlib import Path

import pytest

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


@pytest.mark.parametrize("page", sorted(PAGES.keys() - {"your-network.md"}))
def test_examples_run_after_the_demo(sbs, page):
    assert sbs("demo", "-o", "out").status == 0
    exec(PAGES[page], {})
