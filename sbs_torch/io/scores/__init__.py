"""Scores to sing from. ``reading`` finds one and hands it to the reader of its format."""
