"""Triton kernels: one launch per pass, one program per item, and the time loop inside it.

Messages have the reference's layout and precision, so either back end can finish what the other
began. Sizes are run-time arguments; only the power-of-two tiles that cover them are compiled in.

The second-order passes are the same two kernels with ``TANGENT`` set. Every tensor then holds
``pairs`` items followed by their derivatives, and the programs work on the derivatives. Sums need
no change. Where a kernel needs shares, it reads the item itself, which lies one ``twin`` earlier.

A program's threads pass values to each other through global memory. No two programs write the same
address, and within a program:

- a load of what was stored, or a store over what was loaded or stored, comes after a
  ``tl.debug_barrier()``, since any thread may hold any element;
- the one exception is an update in place (``accumulate``, ``divide``, ``subtract``). Its store
  depends on its load, and the loaded value goes nowhere else, so a thread that holds a spare copy
  of an element and loads it late affects nothing.
"""
