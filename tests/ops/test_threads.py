import threading

import pytest
import torch

from sbs_torch.ops.backends.cpu._driver import in_threads


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


def test_items_run_at_once_and_come_back_in_order():
    both = threading.Barrier(2, timeout=60)

    def run(item):
        both.wait()
        return item

    assert in_threads(run, 6, 10**6) == list(range(6))


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_in_either_thread_reaches_the_caller(in_caller):
    both, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def run(item):
        both.wait()
        if (threading.current_thread() is caller) == in_caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        in_threads(run, 2, 10**6)
