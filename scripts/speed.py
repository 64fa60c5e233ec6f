"""Times the kernels and the commands against their peers in one run, after checking the answers.

Usage: python scripts/speed.py [DATA_FOLDER] [--device cuda] [--only PART...]

Run it on an idle machine, with the ``bench`` extra. Without the data, only the kernels are timed.
Basic Pitch joins in after ``pip install --no-deps basic-pitch resampy``, and then runs on ONNX.
"""

import argparse
import platform
from importlib.metadata import version
from pathlib import Path

import torch
from _speed_commands import commands, gibbs
from _speed_kernels import peers, scaling


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="holds solo/ and pop/")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", nargs="+", choices=["scaling", "commands", "gibbs", "peers"])
    arguments = parser.parse_args()
    device, data = arguments.device, arguments.data
    hardware = platform.machine() if device == "cpu" else torch.cuda.get_device_name(device)
    print(
        f"{hardware}, {torch.get_num_threads()} threads, Python {platform.python_version()}, ",
        end="",
    )
    print(", ".join(f"{name} {version(name)}" for name in ("torch", "numba", "numpy")))
    wanted = arguments.only or ["scaling", "commands", "gibbs", "peers"]
    if "scaling" in wanted:
        scaling(device)
    if "commands" in wanted and data:
        commands(device, data)
    if "gibbs" in wanted and data:
        gibbs(device, data)
    if "peers" in wanted:
        peers(device)


if __name__ == "__main__":
    main()
