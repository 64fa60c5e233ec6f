"""Finds the shell examples of a page, and carries them out in this process as a reader would.

Every `sbs` command of a block is really run, on the files of `example_files`. What a test machine
lacks has a stand-in, and the method of `Reader` that puts it in says why. Any other program needs
a method there too, or its example fails.
"""

import io
import json
import os
import re
import shlex
import sys
import time
import tomllib
import urllib.request
from itertools import groupby
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
import torch
import typer
from example_files import RATE, provide, sound
from omegaconf import OmegaConf

from sbs_torch.cli.app import app
from sbs_torch.io.files import AUDIO_SUFFIXES

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text("utf-8")
    for pattern in ("README.md", "docs/*.md", "sbs_torch/weights/README.md")
    for page in sorted(ROOT.glob(pattern))
}
COMMANDS = typer.main.get_command(app).commands
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.M | re.S)

# What each command writes for a recording X: always, and with an option or a format.
EXPORTS = {
    "csv": "",
    "midi": "mid",
    "musicxml": "musicxml",
    "svg": "svg",
    "textgrid": "TextGrid",
    "jams": "jams",
}
WRITES = {
    "transcribe": {
        "": "notes.csv mid",
        "--plot": "png",
        "f0": "f0.csv",
        "audacity": "labels.txt",
        **EXPORTS,
    },
    "choir": {
        "": "parts.csv mid",
        "--plot": "parts.png",
        "--score": "intonation.csv intonation.png followed.csv",
        "audacity": "alto.labels.txt",
        **EXPORTS,
    },
    "align": {
        "": "aligned.csv components.csv",
        "--plot": "aligned.png",
        "textgrid": "aligned.TextGrid",
        "midi": "aligned.mid",
        "ultrastar": "ultrastar.txt",
        "diffsinger": "diffsinger.csv",
    },
    "edit": {"": "notes.csv checked.csv edits.json mid"},
    "intended": {"": "intended.csv", "--plot": "intended.png"},
    "follow": {"": "follow.csv", "--plot": "follow.png"},
    "listen": {"": "notes.csv mid", "--plot": "png"},
    "render": {"": "f0.csv wav", "--plot": "rendered.png"},
    "demo": {"": "wav notes.csv mid png"},
}
# Training takes hours and data that is not here, so these replace the keys that a run has.
SHORT_RUN = {
    "trainer.max_epochs": 1,
    "trainer.devices": 1,  # DDP would start pytest again; tests/train runs it in a process
    "trainer.strategy": "auto",
    "model.burn_in": 0,
    "model.r_hat": "null",
    "data.steps_per_epoch": 1,
    "data.budget": 1,
    "data.copies": 0,
    "data.synthetic_copies": 0,
    "data.performances": 1,
    "data.seconds": 10,
    "data.folk": "false",
    "data.speech": [],
    "data.sound_fonts": [],
    "data.writing": "{palestrina:0,monteverdi:0,quartets:0}",
}


class Example(NamedTuple):
    line: str
    shown: list[str] | None = None  # what it prints, in a console block


def examples_in(text):
    found = []
    for kind, block in FENCE.findall(text):
        assert kind in ("sh", "console", "python", "json", "text"), f"mark the block as sh: {block}"
        lines = filter(str.strip, block.replace("\\\n", " ").splitlines())
        for line in lines if kind in ("sh", "console") else ():
            if kind == "sh":
                found.append(Example(line))
            elif line.startswith("$ "):
                found.append(Example(line[2:], []))
            else:
                found[-1].shown.append(line)
    return found


def spans_in(text):
    """What stands between backticks in the running text."""
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", FENCE.sub("", text))]


def sections_of(text):
    """Each heading's anchor, and the text up to the next."""
    parts = re.split(r"^#+ (.*)", FENCE.sub("", text), flags=re.M)
    for heading, body in zip(parts[1::2], parts[2::2], strict=True):
        yield re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-"), body


def parsed(name, arguments):
    return COMMANDS[name].make_context(name, list(arguments)).params


def after(flag, words, default=None):
    return words[words.index(flag) + 1] if flag in words else default


class Reader:
    """Types examples in the working folder. `typed` runs one, and `checked` only parses it."""

    def __init__(self, sbs, config, store):
        self._sbs, self._config, self._store = sbs, config, store
        self._programs = {
            "sbs": self._run_sbs,
            "torchrun": self._torchrun,
            "arecord": self._arecord,
            "my-program": self._my_program,
            "tensorboard": self._tensorboard,
            "source": self._source,
            "apt": self._apt,
            "pip": self._pip,
            "uv": self._uv,
            "python": self._python,
            "python3": self._python,
            "pytest": self._pytest,
        }

    def typed(self, example):
        lexer = shlex.shlex(example.line, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        self._shown, self._piped = example.shown, b""
        for is_joint, words in groupby(lexer, lambda word: word in ("&&", "|")):
            if not is_joint:
                with pytest.MonkeyPatch.context() as self._patch:
                    self._run(*words)

    def checked(self, span):
        """A command in running text or in a help, which may lack its inputs."""
        program, *words = shlex.split(re.sub(r"\[(--.*?)\]", r"\1", span))  # [--optional]
        if program != "sbs":
            self._programs[program](*words)
        elif words and words[0] != "--help":
            assert words[0] in COMMANDS, f"there is no command {words[0]}"
            try:
                overrides = parsed(words[0], words[1:]).get("overrides", ())
            except typer.BadParameter as error:
                assert type(error).__name__ == "MissingParameter", error.format_message()
                return
            if any(re.fullmatch("experiment=[a-z_]+", word) for word in overrides):
                self._composed(overrides)

    def _run(self, program, *words):
        if setting := re.fullmatch(r"([A-Z_]+)=(.*)", program):
            known = setting[1].startswith(("PYTHON", "TRITON_", "NUMBA_", "OMP_", "CUDA_"))
            sources = (file.read_text("utf-8") for file in ROOT.glob("sbs_torch/**/*.py"))
            assert known or any(f'"{setting[1]}"' in text for text in sources), program
            self._patch.setenv(*setting.groups())
            return self._run(*words)
        program = program.removeprefix(".venv/bin/")
        assert program in self._programs, f"say in tests/examples.py how to check {program}"
        self._programs[program](*words)

    def _run_sbs(self, name, *words):
        assert name in COMMANDS, f"there is no command {name}"
        given, words = parsed(name, words), list(words)
        for before, word in zip(["", *words], words, strict=False):
            if before not in ("-o", "--output"):
                provide(word.removeprefix("data.root="), self._store)
        if name == "train":
            return self._train(given["overrides"])
        if "--device" in words:  # there is no GPU
            torch.device(given["device"])
            words += ["--device", "cpu"]
        if given.get("mic"):
            self._microphone(given["rate"])
        if name == "edit":
            self._labeller()
        self._patch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(self._piped)))
        run = self._sbs(name, *words)
        self._piped = run.out.encode()
        if self._shown is not None:
            assert sorted((run.out + run.err).splitlines()) == sorted(self._shown)
            assert run.status == any(line.startswith("error:") for line in self._shown)
            return
        assert run.status == 0, run.err
        assert not re.search("^warning:", run.err, re.M), run.err
        if given.get("output") is None:
            assert run.out or run.err
        if "--shard" in words or "RANK" in os.environ:  # few of the recordings are its own
            return
        for file in promised(name, words, given):
            assert file.is_file() and file.stat().st_size, f"{file} was not written"

    def _composed(self, overrides):
        firsts = [re.sub(r"=([^\[{,]*),.*", r"=\1", word) for word in overrides]  # of a sweep
        run = self._sbs("train", *firsts, "--show")
        assert run.status == 0, run.err
        return OmegaConf.create(run.out), firsts

    def _train(self, overrides):
        config, overrides = self._composed(overrides)
        for key, value in SHORT_RUN.items():
            group, name = key.split(".")
            overrides += [f"{key}={value}"] * (name in config[group])
        run = self._sbs("train", *overrides)
        assert run.status == 0, run.err
        given = dict(word.split("=", 1) for word in overrides)
        row = re.search(
            rf"^\| \[?`{given['experiment']}`.*\| (.*) \|$", PAGES["docs/training.md"], re.M
        )
        assert row, "docs/training.md does not list the experiment"
        file = "population.json" if row[1] == "a population" else row[1].strip("`")
        output = given.get("output", f"runs/{given['experiment']}/*")
        assert list(Path().glob(f"{output}/{file}")), f"{output}/{file} was not written"

    def _microphone(self, rate):
        """There is none. This one hears a take, and then Ctrl-C is pressed."""

        class Stream(io.BytesIO):
            def read(self, count):
                if not (data := super().read(2 * count)):
                    raise KeyboardInterrupt
                return np.frombuffer(data, "<i2")[:, None] / 2**15, False

        device = SimpleNamespace(InputStream=lambda **_: Stream(pcm(rate)), PortAudioError=OSError)
        self._patch.setitem(sys.modules, "sounddevice", device)

    def _labeller(self):
        """Nobody is at the browser. This checks every take, presses Learn, and ends the server."""
        opened, direct = [], urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def ask(path, body=None):
            request = urllib.request.Request(opened[0] + path, body and json.dumps(body).encode())
            request.add_header("Content-Type", "application/json")
            return json.load(direct.open(request))

        def label():
            wait_until(lambda: opened)
            for number in range(len(ask("status")["takes"])):
                draft = ask(f"takes/{number}/draft")
                span = [0, draft["notes"][-1][1]]
                edit = {"kind": "check", "span": span, "revision": draft["revision"]}
                ask(f"takes/{number}/draft", edit)
            ask("learn", {"now": True})
            wait_until(lambda: not ask("status")["learning"])
            assert not ask("status")["failed"]

        self._patch.setattr("webbrowser.open", opened.append)
        self._patch.setattr("sbs_torch.cli.edit._wait", label)

    def _torchrun(self, *words):
        """Each process would import torch anew, so the ranks take turns in this one."""
        from torch.distributed.run import get_args_parser

        launch = get_args_parser().parse_args(words)
        assert launch.module and launch.training_script == "sbs_torch"
        name, *words = launch.training_script_args
        self._patch.setenv("TORCHELASTIC_RUN_ID", "example")
        self._patch.setenv("WORLD_SIZE", launch.nproc_per_node)
        for rank in range(int(launch.nproc_per_node)):
            self._patch.setenv("RANK", str(rank))
            self._run_sbs(name, *words)
        assert all(file.is_file() for file in promised(name, words, parsed(name, words)))

    def _arecord(self, *words):
        """There is no microphone, so a take is piped at the rate that is asked for."""
        assert (after("-f", words), after("-t", words)) == ("S16_LE", "raw")
        self._piped = pcm(int(after("-r", words)))

    def _my_program(self):
        """The reader's own, which expects lines of JSON."""
        assert [json.loads(line) for line in self._piped.splitlines()]

    def _tensorboard(self, *words):
        """It serves until it is stopped, so only its folder is looked at."""
        assert list(Path(after("--logdir", words)).rglob("events.out.*"))

    # Installing needs the network and gigabytes, so only what this project names is checked.

    def _source(self, script):
        assert script == ".venv/bin/activate"

    def _apt(self, verb, *packages):
        assert verb == "install" and packages

    def _uv(self, tool, *words):
        assert tool == "pip"
        self._pip(*words)

    def _pip(self, verb, *words):
        assert verb == "install"
        assert {word for word in words if word.startswith("-")} <= {"-e", "--torch-backend"}
        project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        for extras in re.findall(r"\[(.*?)\]", " ".join(words)):
            assert set(extras.split(",")) <= project["optional-dependencies"].keys(), extras

    def _python(self, script, *words):
        """The scripts take minutes, real recordings or a GPU, so only their words are checked."""
        if script == "-m":
            assert words == ("venv", ".venv")
        elif script == "scripts/benchmark.py":
            from benchmark import chosen, command_line

            for table in command_line().parse_intermixed_args(words).tables:
                chosen(table)
        else:
            source = (ROOT / script).read_text("utf-8")
            for flag in (word for word in words if word.startswith("--")):
                assert re.search(rf"{flag}(?![\w-])", source), f"{script} has no {flag}"

    def _pytest(self, *words):
        """This is that run, or a part of it that needs a GPU or many minutes."""
        options, unknown = self._config._parser.parse_known_and_unknown_args(list(words))
        assert not unknown
        places = [ROOT / place for place in options.file_or_dir or ["tests"]]
        files = [file for p in places for file in (p.rglob("*.py") if p.is_dir() else [p])]
        text = "".join(file.read_text("utf-8") for file in files)
        assert all(word in text for word in re.findall(r"\w+", options.keyword))
        assert all((ROOT / f"tests/{plugin}.py").is_file() for plugin in options.plugins)


def promised(name, words, given):
    """The files that a command must have left."""
    output = given.get("output")
    if name in ("adapt", "profile"):
        return [Path(file) for file in [output or given["plot"]] if file]
    if output is None:
        return []
    inputs = [
        Path(path) for path in given.get("inputs") or given.get("scores") or [] if str(path) != "-"
    ]
    files = [file for p in inputs for file in (p.iterdir() if p.is_dir() else [p])]
    kinds = ".notes.csv" if name == "intended" else (*AUDIO_SUFFIXES, ".f0.csv")
    names = [f.name.partition(".")[0] for f in files if f in inputs or f.name.endswith(kinds)]
    if not inputs:
        names = [{"demo": "demo", "listen": "live"}.get(name) or Path(given["score"]).stem]
    formats = after("--format", words, "").split(",")
    flags = [word for word in words if word in WRITES[name] and word.startswith("--")]
    endings = " ".join(WRITES[name][key] for key in ["", *flags, *formats]).split()
    return [Path(output, f"{stem}.{ending}") for stem in names for ending in endings]


def pcm(rate):
    samples = sound()
    times = np.arange(len(samples) * rate // RATE) * RATE / rate
    return (2**15 * np.interp(times, np.arange(len(samples)), samples)).astype("<i2").tobytes()


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
