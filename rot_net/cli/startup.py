"""Settings of the whole process that make a short command end sooner. The Python API never applies them."""

import atexit
import gc
import os

OBJECTS_BETWEEN_COLLECTIONS = 1_000_000  # more than importing Numba and SciPy makes


def speed_up_imports() -> None:
    """Call it before NumPy is imported."""
    # Imports make many objects and little garbage, so looking for cycles among them is wasted.
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    # NumPy and SciPy each load OpenBLAS, whose idle threads spin for about 0.1 s. This is the shortest wait it allows.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")


def skip_collection_at_exit() -> None:
    """Leave the libraries' objects to the operating system, which frees them far sooner than Python does.

    It is not for a process that has run a user's code, which may rely on that collection to flush an open file.
    """
    atexit.register(gc.freeze)
