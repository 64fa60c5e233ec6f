"""Singing and its score to a row for each written note."""
