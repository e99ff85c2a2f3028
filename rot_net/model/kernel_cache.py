"""Makes Numba's cache of compiled kernels a convenience that cannot end a run.

Numba raises whatever reading or writing a cache file raises, and hands damaged machine code to LLVM, which may
abort the process. Here an entry carries a checksum, and one that cannot be used is compiled and saved again.
"""

import pickle
from contextlib import suppress
from typing import Any
from zlib import crc32


class _CheckedFiles:
    """Stands in for the index and the data files of one kernel."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def flush(self) -> None:
        self._files.flush()

    def load(self, key: object) -> Any:
        try:
            saved_key, checksum, content = self._files.load(key)
            return pickle.loads(content) if saved_key == key and crc32(content) == checksum else None
        except Exception:  # There is no entry, or a damaged one, and unpickling that can raise anything.
            return None

    def save(self, key: object, entry: object) -> None:
        from numba.core.serialize import dumps

        content = dumps(entry)
        checked = key, crc32(content), content
        try:
            self._files.save(key, checked)
        except Exception:  # Saving reads the index first. If that is what failed, an empty one mends it.
            with suppress(Exception):
                self._files.flush()
                self._files.save(key, checked)


def forgive_faults(cache: Any) -> None:
    """Change the cache of one of Numba's dispatchers, in place."""
    cache._cache_file = _CheckedFiles(cache._cache_file)
    save = cache.save_overload

    def save_if_possible(*arguments: Any) -> None:
        with suppress(OSError):  # The folder has gone, or has become full or read-only.
            save(*arguments)

    cache.save_overload = save_if_possible
