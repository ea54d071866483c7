"""A scratch folder for each run. If its worker is killed, a later worker removes it."""

import fcntl
import os
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

# A younger folder may be about to be locked.
_ABANDONED_AFTER_SECONDS = 60.0


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Yields whether the lock was acquired. It is held until the block or the process ends."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        acquired = False
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            acquired = True
        yield acquired
    finally:
        os.close(descriptor)


@cache
def _sweep(parent: Path, prefix: str) -> None:
    for folder in parent.glob(f"{prefix}*"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                with _locked(folder) as abandoned:
                    if abandoned:
                        shutil.rmtree(folder)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    # On a shared disk, another machine's locks may not be seen, so its folders are left alone.
    prefix = f"stochupd-run-{socket.gethostname()}-{os.getuid()}-"
    _sweep(Path(tempfile.gettempdir()), prefix)
    with (
        tempfile.TemporaryDirectory(prefix=prefix, ignore_cleanup_errors=True) as folder,
        _locked(Path(folder)),
    ):
        yield Path(folder)
