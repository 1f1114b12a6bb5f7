"""Output that appears whole or not at all."""

import contextlib
import os
import secrets
import shutil
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path


def temporary_beside(path: Path) -> Path:
    """A hidden name in the same folder, so that a rename completes the file. No reader takes it for data."""
    return path.with_name(f".{path.name[:64]}.{secrets.token_hex(4)}.partial")


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")


def sync(path: Path) -> None:
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def publish(temporary: Path, path: Path) -> None:
    """Put the data on the disk before it gets its name, or a crash could leave a complete-looking file."""
    sync(temporary)
    with contextlib.suppress(FileNotFoundError, PermissionError):
        shutil.copymode(path, temporary)
    os.replace(temporary, path)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path to write to. If the block succeeds it becomes ``path``; otherwise ``path`` is untouched."""
    check_writable(path)
    path = path.resolve()  # a link stays, and what it points to is replaced
    temporary = temporary_beside(path)
    try:
        yield temporary
        publish(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def owning(path: Path) -> Iterator[None]:
    """Keeps other runs from writing ``path``. The system drops the lock when its process ends, however it ends."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    real = path.resolve()
    lock = real.with_name(f".{real.name[:200]}.lock")
    with open(lock, "ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            taken = not os.path.samestat(os.fstat(file.fileno()), lock.stat())  # its owner has just removed this one
        except (BlockingIOError, FileNotFoundError):
            taken = True
        except OSError as error:
            warnings.warn(f"cannot lock {path} ({error.strerror}); let no other run write it", stacklevel=2)
            taken = False
        if taken:
            raise FileExistsError(f"another run is writing {path}; wait for it, or choose another output")
        try:
            yield
        finally:
            lock.unlink(missing_ok=True)
