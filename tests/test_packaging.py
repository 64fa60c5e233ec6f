"""What pyproject.toml lists by name agrees with the tree. scripts/check_install.py goes further."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
CONFIG = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
SETUP = CONFIG["tool"]["setuptools"]
HOMES = {package: ROOT / folder for package, folder in SETUP["package-dir"].items()}
SOURCES = {package: sorted(home.rglob("*.py")) for package, home in HOMES.items()}


def test_every_folder_of_code_is_a_package():
    folders = {file.parent for files in SOURCES.values() for file in files}
    assert {folder for folder in folders if not (folder / "__init__.py").exists()} == set()


def test_every_data_file_is_shipped():
    for package, home in HOMES.items():
        patterns = SETUP["package-data"].get(package, [])
        data = {
            file
            for file in home.rglob("[!.]*")
            if file.is_file() and file.suffix != ".py" and "__pycache__" not in file.parts
        }
        assert data == {file for pattern in patterns for file in home.glob(pattern)}


def test_every_import_is_a_declared_dependency():
    def plain(name):
        return re.match(r"[\w.-]+", name)[0].lower().replace("_", "-")

    imported = set()
    for file in (file for files in SOURCES.values() for file in files):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported.update(alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    project, owners = CONFIG["project"], packages_distributions()
    extras = project["optional-dependencies"]
    declared = set(map(plain, project["dependencies"] + extras["mic"] + extras["engrave"]))
    declared.add("triton")  # comes with the builds of torch that can use it
    foreign = imported - sys.stdlib_module_names - {"sbs_torch"}
    assert {m for m in foreign if declared.isdisjoint(map(plain, owners.get(m, [m])))} == set()
