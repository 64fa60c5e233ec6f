"""Singing to notes: ``hearing``, then ``writing``, joined in ``transcriber``."""
