"""Delimited text, and what its columns mean. ``kinds`` reads and writes each kind of table."""
