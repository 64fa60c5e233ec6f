"""Numba kernels, one call per item, run on ``torch.get_num_threads()`` threads.

Messages are float64 and need no rescaling. Loops over the states take them a vector at a time; see
``_lanes``. A forward kernel writes every message of the steps that it is given. The second-order
passes name the derivative of a message or a mass ``x`` as ``d_x``.
"""
