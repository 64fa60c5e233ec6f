"""A pytest plug-in that watches every load and store in Triton's interpreter.

The interpreter runs a program as one thread, so a missing barrier never changes its results. This
enforces the rule in ``sbs_torch.ops.backends.cuda`` instead, on the addresses really used, and
refuses any address outside the kernel's tensors or stored by one program and used by another.
"""

import dataclasses
import sys
from collections import Counter
from unittest import mock

import numpy as np
import pytest
import torch
from triton.runtime import interpreter

IN_PLACE = {"accumulate"}


class Watch:
    def __init__(self):
        self.skipped_line = None  # of a barrier to leave out
        self.barriers, self.launches = Counter(), 0

    def launch(self, arguments):
        tensors = [x for x in arguments if torch.is_tensor(x)]
        self.spans = np.array([(x.data_ptr(), x.data_ptr() + x.nbytes) for x in tensors], np.uint64)
        self.owners, self.readers, self.program = {}, {}, None
        self.launches += 1

    def barrier(self, line):
        self.barriers[line] += 1
        if line != self.skipped_line:
            self.loaded, self.stored = set(), set()

    def touch(self, pointers, mask, *, storing):
        if (program := interpreter.interpreter_builder.grid_idx) != self.program:
            self.program, self.loaded, self.stored = program, set(), set()
        used = pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)][:, None]
        inside = (used >= self.spans[:, 0]) & (used < self.spans[:, 1])
        assert inside.any(1).all(), "an address is outside every tensor"
        addresses = set(used[:, 0].tolist())
        assert not addresses & self.stored, "race: an address was stored since the last barrier"
        others = {self.owners[address] for address in addresses & self.owners.keys()} - {program}
        assert not others, "race: another program stored this address"
        if storing:
            assert len(addresses) == len(used), "race: one store has an address twice"
            assert not addresses & self.loaded, "race: an address was loaded since the last barrier"
            others = {self.readers[address] for address in addresses & self.readers.keys()}
            assert others <= {program}, "race: another program loaded this address"
            self.owners |= dict.fromkeys(addresses, program)
            self.stored |= addresses
        else:  # programs run in turn, so the first reader is the one that can be another
            self.readers |= dict.fromkeys(addresses - self.readers.keys(), program)
            if kernel_frame().f_code.co_name not in IN_PLACE:
                self.loaded |= addresses


def kernel_frame():
    frame = sys._getframe()
    while not frame.f_globals["__name__"].startswith("sbs_torch.ops.backends.cuda"):
        frame = frame.f_back
    return frame


@pytest.fixture(autouse=True, scope="session")
def watch():
    watch, patched = Watch(), set()
    builder, patch_language = interpreter.InterpreterBuilder, interpreter._patch_lang

    def before(owner, name, hook):
        original = getattr(owner, name)

        def wrapper(self, *arguments, **options):
            hook(*arguments)
            return original(self, *arguments, **options)

        return mock.patch.object(owner, name, wrapper)

    def launch(*arguments):
        patched.clear()
        watch.launch(arguments)

    def barrier():
        frame = kernel_frame()
        watch.barrier((frame.f_globals["__name__"], frame.f_lineno))

    def patch_once(function):
        """The interpreter swaps in its language at every call, which is most of its time."""
        if (language := "core" in function.__globals__) not in patched:
            patched.add(language)
            return patch_language(function)

    # The interpreter works out an overflow check for each integer operation, then ignores it.
    options = dataclasses.replace(interpreter.interpreter_builder.options, sanitize_overflow=False)
    with (
        mock.patch.object(interpreter.interpreter_builder, "options", options),
        before(interpreter.GridExecutor, "__call__", launch),
        before(builder, "create_barrier", barrier),
        before(builder, "create_masked_load", lambda p, m, *_: watch.touch(p, m, storing=False)),
        before(
            builder, "create_masked_store", lambda p, _, m, *__: watch.touch(p, m, storing=True)
        ),
        mock.patch.object(interpreter, "_patch_lang", patch_once),
    ):
        yield watch
