"""Numba kernels, one call per item, run on ``torch.get_num_threads()`` threads.

Messages are float64 and need no rescaling. Inner loops run over the states and vectorise. The
second-order passes name the derivative of a message or a mass ``x`` as ``d_x``.
"""
