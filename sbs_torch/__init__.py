"""Differentiable sequence models for PyTorch, and singing analysis built on them."""
