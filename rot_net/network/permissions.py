"""Keeps keys and other private files from other users. A mode does that, except on Windows, where it takes an ACL."""

import logging
import os
import subprocess
import sys
from pathlib import Path

PRIVATE = 0o600  # the mode of a file that only its owner can read
# The owner, the system and the administrators, by their well-known SIDs, since their names depend on the language.
_TRUSTED = ("*S-1-3-4", "*S-1-5-18", "*S-1-5-32-544")


def restrict_acl(path: Path) -> None:
    """On Windows, take away the access that it inherits from its folder. Not every drive has ACLs, so it may warn."""
    if sys.platform != "win32":
        return
    # A bare name would be looked for in the current folder first.
    icacls = Path(os.environ.get("SYSTEMROOT", r"C:\Windows")) / "System32" / "icacls.exe"
    rights = "(OI)(CI)F" if path.is_dir() else "F"  # A folder passes its rights on to its files.
    grants = [f"{sid}:{rights}" for sid in _TRUSTED]
    command = [str(icacls), str(path.absolute()), "/inheritance:r", "/grant:r", *grants]
    try:
        subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        cause = error.strerror if isinstance(error, OSError) else f"status {error.returncode}"
        logging.getLogger("rot_net").warning(
            "Warning: %s: other users may be able to read it, since icacls failed (%s). "
            "Keep it on an NTFS drive, in your own user folder.",
            path,
            cause,
        )


def open_with_mode(path: Path, flags: int, mode: int) -> int:
    """As os.open. A file whose mode shuts out other users does so on every system, before anything is written."""
    descriptor = os.open(path, flags, mode)
    if not mode & 0o077:
        restrict_acl(path)
    return descriptor
