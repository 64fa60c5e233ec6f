"""The definition: plain torch ops on any device, with no host synchronisation in a time loop.

Messages are shifted at every step so that their largest is 0, which keeps float32 accurate on long
sequences. The backward passes hand posterior mass from each step to the one before it.
The second-order passes are the same two recurrences in another arithmetic: see ``_semiring``.
"""
