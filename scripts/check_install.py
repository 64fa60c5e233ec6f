"""Check the project as a user gets it: the wheel's contents, then every command once installed.

    python scripts/check_install.py            # both of the next two: minutes, and 6 GB each
    python scripts/check_install.py --newest   # with the newest release of every dependency
    python scripts/check_install.py --minimum  # with the oldest that pyproject.toml allows
    python scripts/check_install.py --borrow   # with this environment's dependencies

Both the wheel and the installation come from the last commit, through a ``git+file://`` URL.
With ``--keep DIR`` the environments stay there, and a later run replaces only the package and what
its requirements no longer allow. Delete the folder to get the newest dependencies again.
"""

import argparse
import csv
import json
import os
import re
import shlex
import shutil
import site
import subprocess
import sys
import tempfile
import time
import tomllib
import urllib.request
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
HOMES = {"sbs_torch": "sbs_torch", "conf": "sbs_torch/conf", "train": "sbs_torch/train"}
ESSENTIAL = ("py.typed", "weights/README.md", "weights/free_time.safetensors", "conf/train.yaml")
# One could lead back to the checkout; the other would make every command compile torch anew.
UNSET = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")

EXPORTS = ("musicxml", "TextGrid", "labels.txt", "jams")
SHORT_RUN = "trainer.max_epochs=1 data.steps_per_epoch=2 data.copies=0"
# Each command, and the files that it must leave. They follow `sbs demo -o demo`.
STEPS = {
    "transcribe demo/demo.wav -o out --bpm 109 --format musicxml,textgrid,audacity,jams": [
        f"out/demo.{ending}" for ending in ("notes.csv", "mid", *EXPORTS)
    ],
    "intended out/demo.notes.csv -o out": ["out/demo.intended.csv"],
    "align demo/demo.wav --score demo/demo.mid -o out --format midi,ultrastar": [
        f"out/demo.{ending}" for ending in ("aligned.csv", "aligned.mid", "ultrastar.txt")
    ],
    # At 44.1 kHz, so that PyAV, torchaudio and ONNX Runtime are all loaded.
    "transcribe phone.m4a -o out --tracker swift": ["out/phone.notes.csv"],
    "choir demo/demo.wav -o choir": ["choir/demo.parts.csv", "choir/demo.mid"],
    "follow demo/demo.wav --score out/demo.musicxml -o out": ["out/demo.follow.csv"],
    "listen demo/demo.wav -o live": ["live/demo.notes.csv", "live/demo.mid"],
    "adapt demo/demo.wav -o ana.json": ["ana.json"],
    "profile ana.json --plot ana.png": ["ana.png"],
    "render demo/demo.mid --singer ana.json -o sung": ["sung/demo.wav", "sung/demo.f0.csv"],
    f"train experiment=free_time data.root=data output=run {SHORT_RUN}": ["run/model.safetensors"],
    "transcribe demo/demo.wav -o mine --model run/model.safetensors": ["mine/demo.notes.csv"],
}
# Each command that needs an extra, which it must name.
EXTRAS = {
    "transcribe demo/demo.wav -o engraved --format svg": "[engrave]",
    "listen --mic": "[mic]",
    "listen demo/demo.wav --midi-port voice": "[midi]",
}
MAKE_M4A = """
import av, scipy.signal, soundfile
samples = scipy.signal.resample_poly(soundfile.read("demo/demo.wav")[0], 441, 160)
with av.open("phone.m4a", "w") as file:
    stream = file.add_stream("aac", rate=44100)
    frame = av.AudioFrame.from_ndarray(samples[None].astype("f4"), format="fltp", layout="mono")
    frame.rate, frame.pts = 44100, 0
    file.mux([*stream.encode(frame), *stream.encode(None)])
"""
VERSIONS = """
from importlib.metadata import version
print(*(f"{name} {version(name)}" for name in ("torch", "torchaudio", "numba", "numpy")), sep=", ")
"""


def environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name not in UNSET}


def run(folder: Path, *command: str | Path, status: int = 0) -> str:
    """Run a command away from the checkout, and stop with its output if it has another status.

    Returns its standard output, or the error of one that was to fail.
    """
    words, start = list(map(str, command)), time.monotonic()
    shown = [Path(words[0]).name, *("..." if "\n" in word else word for word in words[1:])]
    print("$", shlex.join(shown), end="", flush=True)
    done = subprocess.run(words, cwd=folder, env=environment(), capture_output=True, text=True)
    print(f"  # {time.monotonic() - start:.0f} s", flush=True)
    require(done.returncode == status, f"exit status {done.returncode}\n{done.stdout}{done.stderr}")
    if "Warning: " in done.stderr:  # a dependency's, which a user would see
        print(done.stderr, flush=True)
    return done.stderr if status else done.stdout


def require(condition: object, failure: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {failure}")


def check_wheel(work: Path, url: str, commit: str) -> None:
    """The wheel holds every committed file of the three source folders, and nothing else."""
    run(work, sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "wheel", url)
    (wheel,) = (work / "wheel").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
    tracked = run(ROOT, "git", "ls-tree", "-r", "--name-only", commit, *HOMES).splitlines()
    wanted = {f"{HOMES[top]}/{rest}" for top, _, rest in (f.partition("/") for f in tracked)}
    wanted.update(f"sbs_torch/{name}" for name in ESSENTIAL)
    require(wanted <= held, f"the wheel lacks {sorted(wanted - held)}")
    require(held <= wanted, f"the wheel also holds {sorted(held - wanted)}")
    print(f"{wheel.name}: {len(held)} files, {wheel.stat().st_size / 1e6:.1f} MB")


def minimum_versions(project: str) -> list[str]:
    """Each dependency in the text of a ``pyproject.toml``, pinned to its lower bound."""
    pins = []
    for requirement in tomllib.loads(project)["project"]["dependencies"]:
        bound = re.fullmatch(r"([\w.\[\]-]+)>=([\w.]+)[^;]*(;.*)?", requirement)
        require(bound, f"{requirement!r} declares no minimum version")
        assert bound is not None
        pins.append(f"{bound[1]}=={bound[2]}{bound[3] or ''}")
    return pins


def install(work: Path, home: Path, url: str, borrow: bool, pins: list[str]) -> Path:
    """Make the environment or bring it up to date, and return its folder of programs."""
    programs = home / ("Scripts" if os.name == "nt" else "bin")
    python = programs / "python"
    if home.exists():  # or pip would take the same version for the same code
        run(work, python, "-m", "pip", "uninstall", "--yes", "sbs-torch")
    else:
        venv.create(home, with_pip=True)
    run(work, python, "-m", "pip", "install", "--no-compile", *["--no-deps"] * borrow, url, *pins)
    if borrow:
        # The .pth files of a folder added this way are not read, nor its editable installs.
        packages = run(work, python, "-c", "import site; print(site.getsitepackages()[-1])")
        Path(packages.strip(), "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    else:
        run(work, python, "-m", "pip", "check")
    found = run(work, python, "-c", "import sbs_torch.train as train; print(train.__file__)")
    require(Path(found.strip()).is_relative_to(home), f"the package came from {found}")
    print(run(work, python, "-c", VERSIONS), end="")
    return programs


def check_commands(work: Path, sbs: Path) -> None:
    run(work, sbs, "demo", "-o", "demo")
    run(work, sbs.with_name("python"), "-c", MAKE_M4A)
    (takes := work / "data/solo").mkdir(parents=True)
    for number in range(3):
        for ending in ("wav", "notes.csv"):
            shutil.copy(work / f"demo/demo.{ending}", takes / f"take{number}.{ending}")
    for command, files in STEPS.items():
        run(work, sbs, *command.split())
        for file in files:
            require((work / file).is_file() and (work / file).stat().st_size, f"no {file}")
    for name in ("demo/demo", "out/phone", "live/demo"):
        with (work / f"{name}.notes.csv").open() as table:
            heard = [int(row["midi"]) for row in csv.DictReader(table)]
        require(heard[:4] == [62, 64, 66, 62], f"{name}.notes.csv has the tune as {heard}")
    scores = run(work, sbs, "evaluate", "demo/demo.notes.csv", takes / "take0.notes.csv", "--json")
    require(json.loads(scores)["mean"]["COnP"] == 1, f"notes differ from their copy: {scores}")


def check_extras(work: Path, sbs: Path) -> None:
    for command, extra in EXTRAS.items():
        error = run(work, sbs, *command.split(), status=1)
        require(extra in error, f"the error does not name {extra}: {error}")


def check_editor(work: Path, sbs: Path) -> None:
    """It serves its page and the demo's sound, saves an edit, and gives the score."""
    command = [str(sbs), "edit", "demo/demo.wav", "-o", "edited", "--no-browser"]
    print("$ sbs", shlex.join(command[1:]), flush=True)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(command, cwd=work, env=environment(), stdout=subprocess.PIPE) as server:
        try:
            lines = (line.decode().strip() for line in server.stdout or ())
            require(address := next((x for x in lines if x.startswith("http")), ""), "no address")
            require(b"<canvas" in direct.open(address).read(), "the editor has no page")
            take = f"{address}takes/0"
            draft = json.load(direct.open(f"{take}/draft"))
            require(draft["notes"], "no notes to edit")
            for part in ("sound/0", "tiles/0/0", "download/musicxml"):
                require(direct.open(f"{take}/{part}").read(), f"the editor's {part} is empty")
            edit = json.dumps({"kind": "check", "span": [0, 2], "revision": draft["revision"]})
            headers = {"Content-Type": "application/json"}
            direct.open(urllib.request.Request(f"{take}/draft", edit.encode(), headers))
            require((work / "edited/demo.checked.csv").is_file(), "the edit was not saved")
        finally:
            server.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    only = parser.add_mutually_exclusive_group()
    for name in ("newest", "minimum", "borrow"):
        only.add_argument(f"--{name}", dest="kinds", action="store_const", const=[name])
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the environments here")
    given = parser.parse_args()
    kinds = given.kinds or ["newest", "minimum"]
    commit = run(ROOT, "git", "rev-parse", "HEAD").strip()
    url = f"git+{ROOT.as_uri()}@{commit}"
    oldest = minimum_versions(run(ROOT, "git", "show", f"{commit}:pyproject.toml"))
    for kind in kinds:
        with tempfile.TemporaryDirectory(prefix="sbs-install-") as folder:
            work = Path(folder).resolve()
            if kind == kinds[0]:
                check_wheel(work, url, commit)
            home, borrow = (given.keep or work).resolve() / kind, kind == "borrow"
            sbs = install(work, home, url, borrow, oldest if kind == "minimum" else []) / "sbs"
            check_commands(work, sbs)
            check_editor(work, sbs)
            if not borrow:  # a developer's environment has extras
                check_extras(work, sbs)
    print(f"Commit {commit[:7]} installs and runs.")


if __name__ == "__main__":
    main()
