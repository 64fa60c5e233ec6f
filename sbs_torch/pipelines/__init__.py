"""Private: files or arrays in, results out. The entry points are exported by ``sbs_torch``."""
