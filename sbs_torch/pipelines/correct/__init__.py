"""Correcting a transcription: a ``draft``, the ``corrector`` that changes it, and its files."""
