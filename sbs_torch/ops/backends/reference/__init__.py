"""The definition: plain torch ops on any device.

Each pass is a state and a step, which ``_sweep`` takes through time, many chunks at once.
Messages are shifted at every step so that their largest is 0, which keeps float32 accurate on long
sequences. The backward passes hand posterior mass from each step to the one before it.
The second-order passes are the same two recurrences in another arithmetic: see ``_semiring``.
"""
