"""Modules that turn features into potentials for ``sbs_torch.ops``; a subpackage per model."""
