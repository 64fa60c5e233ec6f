"""Triton kernels: a program for each chunk of time (see ``_chunks``), and its loop inside it.

Messages have the reference's layout and precision, so either back end can finish what the other
began. Sizes are run-time arguments; only the power-of-two tiles that cover them are compiled in.

A sweep keeps its state in its chunk's own memory (``_seams``), and only overwrites its results, so
a chunk can be run again. Sums over time that need no sweep have kernels of their own.

The second-order passes are the same kernels with ``TANGENT`` set, and one chunk for each item.
Every tensor then holds ``pairs`` items followed by their derivatives, and the programs work on the
derivatives. Sums need no change. Where a kernel needs shares, it reads the item itself, which lies
one ``twin`` earlier.

A program's threads pass values to each other through global memory. Within a launch no program
touches an address that another stores, and within a program:

- a load of what was stored, or a store over what was loaded or stored, comes after a
  ``tl.debug_barrier()``, since any thread may hold any element;
- the one exception is an update in place (``accumulate``). Its store depends on its load, and the
  loaded value goes nowhere else, so a thread that holds a spare copy of an element and loads it
  late affects nothing.
"""
