"""Training the causal network of ``sbs listen``."""
