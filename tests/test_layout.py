"""Imports point one way, and public names resolve."""

import ast
from pathlib import Path

import pytest

import sbs_torch

ROOT = Path(__file__).parents[1]
BOTTOM = {"_values", "_bars", "_measures", "_buckets", "_precision", "_transfers"}
MAY_IMPORT = {
    "editor": {"pipelines", "io", *BOTTOM},
    "cli": {"editor", "pipelines", "io", *BOTTOM},
    "pipelines": {"models", "features", "io", *BOTTOM},
    "models": {"features", "nn", "ops", *BOTTOM},
    "nn": {"ops"},
    "features": BOTTOM,
    "io": BOTTOM,
    "ops": {"_transfers"},
    "train": {"pipelines", "models", "features", "nn", "ops", "io", *BOTTOM},
    **{name: {"_values"} for name in BOTTOM},
}


def layers_imported(source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("sbs_torch.")}


@pytest.mark.parametrize("layer", sorted(MAY_IMPORT))
def test_imports_point_one_way(layer):
    home = ROOT / "train" if layer == "train" else ROOT / "sbs_torch" / layer
    files = [*home.rglob("*.py"), *home.parent.glob(f"{layer}.py")]
    assert files
    for file in files:
        allowed = {layer, *MAY_IMPORT[layer], *["train"] * (file.match("cli/train.py"))}
        allowed |= {"pipelines"} if file.match("nn/__init__.py") else set()  # only on first use
        assert layers_imported(file.read_text("utf-8")) <= allowed, file


def test_every_public_name_resolves():
    for name in sbs_torch.__all__:
        assert getattr(sbs_torch, name).__name__ == name
