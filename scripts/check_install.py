"""Check the project as a user gets it: the wheel's contents, then every command once installed.

    python scripts/check_install.py            # both of the next two: minutes, and 6 GB each
    python scripts/check_install.py --newest   # with the newest release of every dependency
    python scripts/check_install.py --minimum  # with the oldest that pyproject.toml allows
    python scripts/check_install.py --borrow   # with this environment's dependencies

Both the wheel and the installation come from the last commit, through a ``git+file://`` URL.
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
    "choir demo/demo.wav -o choir": ["choir/demo.parts.csv", "choir/demo.mid"],
    "follow demo/demo.wav --score out/demo.musicxml -o out": ["out/demo.follow.csv"],
    "listen demo/demo.wav -o live": ["live/demo.notes.csv", "live/demo.mid"],
    "adapt demo/demo.wav -o ana.json": ["ana.json"],
    "profile ana.json --plot ana.png": ["ana.png"],
    "render demo/demo.mid --singer ana.json -o sung": ["sung/demo.wav", "sung/demo.f0.csv"],
    f"train experiment=free_time data.root=data output=run {SHORT_RUN}": ["run/model.safetensors"],
    "transcribe demo/demo.wav -o mine --model run/model.safetensors": ["mine/demo.notes.csv"],
}


def run(folder: Path, *command: str | Path) -> str:
    """Run a command away from the checkout, and stop with its output if it fails."""
    words = list(map(str, command))
    print("$", shlex.join([Path(words[0]).name, *words[1:]]), flush=True)
    environment = {name: value for name, value in os.environ.items() if name not in UNSET}
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
    require(done.returncode == 0, f"exit status {done.returncode}\n{done.stdout}{done.stderr}")
    return done.stdout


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


def install(work: Path, url: str, borrow: bool, pins: list[str]) -> Path:
    """Make the new environment, and return its folder of programs."""
    home = work / "env"
    venv.create(home, with_pip=True)
    programs = home / ("Scripts" if os.name == "nt" else "bin")
    python = programs / "python"
    run(work, python, "-m", "pip", "install", "--no-compile", *["--no-deps"] * borrow, url, *pins)
    if borrow:
        # The .pth files of a folder added this way are not read, nor its editable installs.
        packages = run(work, python, "-c", "import site; print(site.getsitepackages()[-1])")
        Path(packages.strip(), "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    else:
        run(work, python, "-m", "pip", "check")
    found = run(work, python, "-c", "import sbs_torch.train as train; print(train.__file__)")
    require(Path(found.strip()).is_relative_to(home), f"the package came from {found}")
    return programs


def check_commands(work: Path, sbs: Path) -> None:
    run(work, sbs, "demo", "-o", "demo")
    with (work / "demo/demo.notes.csv").open() as table:
        heard = [int(row["midi"]) for row in csv.DictReader(table)]
    require(heard[:4] == [62, 64, 66, 62], f"the demo's tune was heard as {heard}")
    (takes := work / "data/solo").mkdir(parents=True)
    for number in range(3):
        for ending in ("wav", "notes.csv"):
            shutil.copy(work / f"demo/demo.{ending}", takes / f"take{number}.{ending}")
    for command, files in STEPS.items():
        run(work, sbs, *command.split())
        for file in files:
            require((work / file).is_file() and (work / file).stat().st_size, f"no {file}")
    scores = run(work, sbs, "evaluate", "demo/demo.notes.csv", takes / "take0.notes.csv", "--json")
    require(json.loads(scores)["mean"]["COnP"] == 1, f"notes differ from their copy: {scores}")


def check_editor(work: Path, sbs: Path) -> None:
    """It serves its page, and the demo's notes."""
    command = [str(sbs), "edit", "demo/demo.wav", "-o", "edited", "--no-browser"]
    environment = {name: value for name, value in os.environ.items() if name not in UNSET}
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(command, cwd=work, env=environment, stdout=subprocess.PIPE) as server:
        try:
            lines = (line.decode().strip() for line in server.stdout or ())
            require(address := next((x for x in lines if x.startswith("http")), ""), "no address")
            require(b"<canvas" in direct.open(address).read(), "the editor has no page")
            require(json.load(direct.open(f"{address}takes/0/draft"))["notes"], "no notes to edit")
        finally:
            server.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    only = parser.add_mutually_exclusive_group()
    for name in ("newest", "minimum", "borrow"):
        only.add_argument(f"--{name}", dest="kinds", action="store_const", const=[name])
    kinds = parser.parse_args().kinds or ["newest", "minimum"]
    commit = run(ROOT, "git", "rev-parse", "HEAD").strip()
    url = f"git+{ROOT.as_uri()}@{commit}"
    oldest = minimum_versions(run(ROOT, "git", "show", f"{commit}:pyproject.toml"))
    for kind in kinds:
        with tempfile.TemporaryDirectory(prefix="sbs-install-") as folder:
            work = Path(folder).resolve()
            if kind == kinds[0]:
                check_wheel(work, url, commit)
            programs = install(work, url, kind == "borrow", oldest if kind == "minimum" else [])
            check_commands(work, programs / "sbs")
            check_editor(work, programs / "sbs")
    print(f"Commit {commit[:7]} installs and runs.")


if __name__ == "__main__":
    main()
