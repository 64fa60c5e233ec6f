"""A microphone's clock stays true when audio is lost."""

import json
import os
import shutil
import subprocess
import sys
from ctypes.util import find_library
from pathlib import Path

import numpy as np
import pytest

from sbs_torch.io.audio.live import Reading, on_true_clock


def device(losses, drift=0.0, blocks=3000):
    """Blocks of 10 ms whose samples are their own times, read late by a busy machine."""
    rng, first, now = np.random.default_rng(0), 0, 0.0
    for number in range(blocks):
        first += round(1000 * losses.get(number, 0))
        late = rng.exponential(0.004) + 0.08 * (number in losses)
        now = max(now, 500 + (first + 10) / 1000 * (1 + drift) + late)
        yield Reading(np.arange(first, first + 10)[:, None] / 1000, number in losses, now)
        first += 10


@pytest.mark.parametrize("drift", [0, 5e-4, -5e-4])
def test_every_sample_keeps_its_time_through_overflows(drift):
    losses, reports = {300: 0.25, 1500: 2.5, 1504: 0.05, 2800: 0.03}, []
    samples = np.concatenate([*on_true_clock(device(losses, drift), 1000, reports.append)])[:, 0]
    np.testing.assert_allclose(reports, [(3, 0.25), (15.25, 2.55), (30.8, 0.03)], atol=0.008)
    error = abs(samples - np.arange(len(samples)) / 1000)[samples > 0]
    assert len(error) == 30000 - 1
    assert (error > 0.008).sum() == 40  # those between two losses that came together


def test_a_late_reader_loses_nothing_and_reports_nothing():
    samples = np.concatenate([*on_true_clock(device({}), 1000, pytest.fail)])
    assert samples[:, 0].tolist() == (np.arange(30000) / 1000).tolist()


STALL = """
import json, time
from sbs_torch.io.audio import live
live._QUEUED_SECONDS, lost, count = 1, [], 0
for block in live.microphone_blocks(16000, lost.append):
    if count < 4000 <= count + len(block):
        time.sleep(1.8)
    count += len(block)
    if count > 40000:
        break
print(json.dumps(lost))
"""


def test_a_real_overflow_is_reported_with_its_length(tmp_path):
    """PortAudio reads a JACK server that has a clock and no hardware, and the listener stalls."""
    plugin = Path("/usr/lib").glob("*/alsa-lib/libasound_module_pcm_jack.so")
    if not (shutil.which("jackd") and find_library("portaudio") and any(plugin)):
        pytest.skip("a device with a clock needs libportaudio2, jackd2 and libasound2-plugins")
    name, config = f"sbs-test-{os.getpid()}", tmp_path / "alsa.conf"
    config.write_text(
        "pcm.default { type plug slave.pcm { type jack capture_ports { 0 system:capture_1 } } }"
    )
    own = {
        "ALSA_CONFIG_PATH": str(config),
        "JACK_DEFAULT_SERVER": name,
        "JACK_NO_START_SERVER": "1",
    }
    options = {"env": os.environ | own, "timeout": 60, "check": True, "capture_output": True}
    with subprocess.Popen(f"jackd -r -n {name} -d dummy -r 16000 -p 1024".split()) as server:
        try:
            subprocess.run(["jack_wait", "-w"], **options)
            lost = json.loads(subprocess.run([sys.executable, "-c", STALL], **options).stdout)
        finally:
            server.terminate()
    # The queue holds a second of the stall. A busy machine may lose more, before it or after.
    assert any(time > 1.2 and 0.5 < seconds < 1.5 for time, seconds in lost), lost
