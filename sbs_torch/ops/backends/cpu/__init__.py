"""Numba kernels, one call per item, run on ``torch.get_num_threads()`` threads.

Messages are float64 and need no rescaling. Inner loops run over the states and vectorise. Numba's
disk cache notices a change to a kernel's own file only: after editing a shared helper, delete
``__pycache__`` here.
"""
