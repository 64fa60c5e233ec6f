"""Triton kernels: one launch per pass, one program per item, and the time loop inside it.

Messages have the reference's layout and precision, so either back end can finish what the other
began. Sizes are run-time arguments; only the power-of-two tiles that cover them are compiled in.

A program's threads pass values to each other through global memory. No two programs write the same
address, and within a program:

- a load of what was stored, or a store over what was loaded or stored, comes after a
  ``tl.debug_barrier()``, since any thread may hold any element;
- the one exception is an update in place (``accumulate``, ``divide``, ``subtract``). Its store
  depends on its load, and the loaded value goes nowhere else, so a thread that holds a spare copy
  of an element and loads it late affects nothing.
"""
