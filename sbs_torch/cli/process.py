"""Settings for a process that is the command's own, which a library has no right to make."""

import atexit
import ctypes
import gc
import platform
import sys

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # of glibc's malloc.h


def tune_process() -> None:
    gc.set_threshold(200_000)  # collecting during the imports costs half a second
    atexit.register(gc.freeze)  # and so does collecting on the way out
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        # Otherwise each block's tensors go back to the system, and the next block's are mapped
        # and zeroed page by page, while every other thread waits.
        mallopt = ctypes.CDLL(None).mallopt
        for setting, megabytes in ((_MMAP_THRESHOLD, 32), (_TRIM_THRESHOLD, 256), (_TOP_PAD, 64)):
            mallopt(setting, megabytes << 20)
