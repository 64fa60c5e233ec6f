"""A module for each job. Its ``TABLES`` are functions that take ``Options`` and print Markdown.

``benchmark.py`` finds them by itself. A module with no ``TABLES`` only helps the others.
"""
