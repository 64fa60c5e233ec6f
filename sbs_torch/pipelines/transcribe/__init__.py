"""Singing to notes: ``pipelines.hearing``, then ``writing``, joined in ``transcriber``."""
