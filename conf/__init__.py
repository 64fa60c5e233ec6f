"""Hydra configs for ``sbs train``."""
