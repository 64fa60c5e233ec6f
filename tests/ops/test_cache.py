"""Where the compiled CPU kernels are kept, and when they are compiled again."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sbs_torch.ops.backends import cpu

RUN = """
import logging, sys, tempfile
sys.path.insert(0, sys.argv[1])
tempfile.tempdir = sys.argv[2]
log = logging.getLogger("sbs_torch.kernels")
log.setLevel(logging.DEBUG)
log.addHandler(logging.StreamHandler(sys.stdout))
from _user import answer
print(answer(), sum(answer.stats.cache_hits.values()))
"""
HELPER = "from _compile import inline\n@inline\ndef number():\n    return {}\n"
USER = "import _compile, _math\n@_compile.kernel\ndef answer():\n    return _math.number()\n"


@pytest.fixture
def run(tmp_path):
    """Runs a kernel whose helper is in another file, as a small package of its own."""
    package = tmp_path / "package"
    package.mkdir()
    (tmp_path / "temporary").mkdir()
    shutil.copy(Path(cpu.__file__).with_name("_compile.py"), package)
    (package / "_user.py").write_text(USER)

    def run(number, *, writable=True):
        (package / "_math.py").write_text(HELPER.format(number))
        environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
        if not writable:  # not even root can make a folder where a file is
            (package / "__pycache__").touch()
            homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(package / "__pycache__"))
            environment |= homes
        command = [sys.executable, "-B", "-c", RUN, package, tmp_path / "temporary"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        *logged, printed = done.stdout.splitlines()
        assert logged == ["compiling answer"] * printed.endswith(" 0")  # unless it was on disk
        return printed.split(), done.stderr

    return run


def test_a_change_to_a_helper_alone_is_compiled_in(run):
    assert [run(number)[0] for number in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]


@pytest.mark.skipif(os.name != "posix", reason="needs a home that the environment names")
def test_with_no_writable_home_the_cache_is_private_or_absent(run, tmp_path):
    assert [run(1, writable=False) for _ in range(2)] == [(["1", "0"], ""), (["1", "1"], "")]
    (folder,) = (tmp_path / "temporary").iterdir()
    folder.chmod(0o777)
    printed, warned = run(1, writable=False)
    assert printed == ["1", "0"]
    assert warned.count("set NUMBA_CACHE_DIR") == 1
