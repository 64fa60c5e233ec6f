"""Notes as they are sung: ``sbs listen``."""
