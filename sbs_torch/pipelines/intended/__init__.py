"""Sung notes to the notes that were meant."""
