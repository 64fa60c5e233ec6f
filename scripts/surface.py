"""Guards what programs and scripts rely on: public names, arguments, flags and config keys.

    python scripts/surface.py            # lists what the record has and the package has broken
    python scripts/surface.py --record   # before a release: adds what is new to the record

Recording never removes a promise. The tests run the first form.
"""

import argparse
import inspect
import json
import pkgutil
import sys
from collections.abc import Iterator
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from omegaconf import OmegaConf
from typer.main import get_command

import sbs_torch.models
from sbs_torch.cli.app import app

RECORD = Path(__file__).resolve().parents[1] / "tests" / "samples" / "public-surface.json"

Surface = dict[str, list[str]]
"""Each public thing with its arguments, as in a signature: "name", or "name=" if it is optional.
Those after a "*" are given by name alone."""


def offered() -> Surface:
    return dict([*_python(), *_commands(), *_experiments()])


def broken(promised: Surface, now: Surface) -> list[str]:
    """Each way in which a call that was valid is no longer so."""
    faults = [f"{name} is gone" for name in promised if name not in now]
    for name in promised.keys() & now.keys():
        faults += [f"{name}: {fault}" for fault in _changes(promised[name], now[name])]
    return sorted(faults)


def _changes(before: list[str], after: list[str]) -> Iterator[str]:
    old, new = ({word.rstrip("="): word for word in words} for words in (before, after))
    old_order, new_order = (list(words)[: [*words, "*"].index("*")] for words in (old, new))
    for name in old.keys() - {"*"}:
        if name not in new:
            yield f"{name} is gone"
        elif name in old_order and new_order[old_order.index(name) :][:1] != [name]:
            yield f"{name} has moved"
    for name in new.keys() - {"*"}:
        if not new[name].endswith("=") and old.get(name) != name:
            yield f"{name} is now required"


def _python() -> Iterator[tuple[str, list[str]]]:
    packages = ["sbs_torch"]
    for parent in (sbs_torch, sbs_torch.models):
        found = pkgutil.iter_modules(parent.__path__, f"{parent.__name__}.")
        packages += [module.name for module in found if module.ispkg]
    for package in map(import_module, packages):
        for name in getattr(package, "__all__", ()):
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            yield path, _arguments(thing)
            for member in _own_members(thing) if isinstance(thing, type) else ():
                yield f"{path}.{member}", _arguments(getattr(thing, member, None))


def _own_members(kind: type) -> list[str]:
    """Methods, properties and fields, but not those inherited from another library."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("sbs_torch")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def _arguments(thing: Any) -> list[str]:
    if not inspect.isroutine(thing) and not isinstance(thing, type):
        return []
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:  # a class with a built-in constructor
        return []
    words: list[str] = []
    for given in parameters:
        if given.kind is given.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if given.kind not in (given.VAR_POSITIONAL, given.VAR_KEYWORD):
            words.append(given.name + "=" * (given.default is not given.empty))
    return words


def _commands() -> Iterator[tuple[str, list[str]]]:
    root: Any = get_command(app)
    for name, command in {"": root, **root.commands}.items():
        flags = [(flag, option) for option in command.params for flag in option.opts]
        words = [flag + "=" * (not option.required) for flag, option in flags if flag[0] == "-"]
        yield f"sbs {name}".strip(), ["*", *words]


def _experiments() -> Iterator[tuple[str, list[str]]]:
    def leaves(node: Any, path: str) -> Iterator[str]:
        if not isinstance(node, dict):
            yield path
        for key in node.keys() - {"_target_"} if isinstance(node, dict) else ():
            yield from leaves(node[key], f"{path}.{key}".lstrip("."))

    with initialize_config_module("sbs_torch.conf", version_base=None):
        for file in (files("sbs_torch.conf") / "experiment").iterdir():
            choice = f"experiment={Path(file.name).stem}"
            config = OmegaConf.to_container(compose("train", [choice]))
            yield f"sbs train {choice}", ["*", *sorted(f"{key}=" for key in leaves(config, ""))]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--record", action="store_true")
    record, now = parser.parse_args().record, offered()
    if faults := broken(json.loads(RECORD.read_text("utf-8")), now):
        sys.exit("\n".join(faults))
    if record:
        lines = (f"{json.dumps(name)}: {json.dumps(now[name])}" for name in sorted(now))
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    print(f"Nothing is broken, and {len(now)} things are public.")


if __name__ == "__main__":
    main()
