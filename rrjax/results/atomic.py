"""Writing so that a file is either whole or absent, and knowing beforehand that it can be written."""

import contextlib
import glob
import os
import pathlib
import secrets
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from typing import IO

from rrjax.errors import InputError

_PATIENCE = 90  # seconds; by default NFS trusts what it knows of a folder for up to 60
_ABANDONED = 86_400  # the age at which a draft is given up, where the file system has no locks


def flush(path: str) -> None:
    """Waits until a file is on the disk, so that it outlasts a power cut."""
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def _stem(path: str) -> str:
    folder, name = os.path.split(os.path.realpath(path))
    return os.path.join(folder, f".{name[:40]}.")


def _locked(file: IO[str]) -> bool | None:
    """Takes a lock that ends with this process. False if another has it, and None if there are no locks."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        return None
    return True


@contextlib.contextmanager
def draft_of(path: str) -> Iterator[str]:
    """A name to write to and then move to `path`, in a hidden folder that is locked and later removed."""
    with _unwinding_when_terminated(), contextlib.ExitStack() as stack:
        try:
            for _ in range(10):  # another writer may clear the folder away before it is locked
                folder = f"{_stem(path)}{secrets.token_hex(4)}.partial"
                stack.callback(shutil.rmtree, folder, ignore_errors=True)
                os.makedirs(folder)
                with contextlib.suppress(FileNotFoundError):
                    lock = stack.enter_context(open(os.path.join(folder, "lock"), "a"))
                    if _locked(lock) is not False and os.path.exists(lock.name):
                        break
            yield os.path.join(folder, "draft")
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), path) from None
    clear_drafts(path)


def clear_drafts(path: str) -> None:
    """Removes the drafts of `path` whose writers were killed."""
    for draft in glob.glob(f"{glob.escape(_stem(path))}{'[0-9a-f]' * 8}.partial"):
        with contextlib.suppress(OSError):
            if os.path.islink(draft) or not os.path.isdir(draft):
                os.unlink(draft)
                continue
            is_old = time.time() - os.path.getmtime(draft) > _ABANDONED
            with open(os.path.join(draft, "lock"), "a") as lock:
                is_free = _locked(lock)
                if not (is_old if is_free is None else is_free):
                    continue
                os.unlink(lock.name)
            shutil.rmtree(draft)


def look_again(path: str) -> None:
    """Makes NFS forget that `path` was absent: opening a folder asks the server whether it has changed."""
    for folder in reversed(pathlib.Path(path).parents):
        with contextlib.suppress(OSError):
            os.scandir(folder).close()


def comes_true(is_there: Callable[[], object], path: str) -> bool:
    """Waits for what another host is known to have written at `path`."""
    for _ in range(4 * _PATIENCE):
        look_again(path)
        if is_there():
            return True
        time.sleep(0.25)
    return False


class _Terminated(BaseException):
    pass


@contextlib.contextmanager
def _unwinding_when_terminated() -> Iterator[None]:
    """Lets `finally` run before SIGTERM, as from a scheduler's time limit, ends the process."""

    def unwind(*_: object) -> None:
        raise _Terminated

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, unwind)
    try:
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
    except _Terminated:
        signal.raise_signal(signal.SIGTERM)
        raise


def publish(draft: str, path: str) -> None:
    flush(draft)
    os.replace(draft, os.path.realpath(path))


def _nearest_existing(path: str) -> str:
    folder = os.path.realpath(path)
    if not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    while not os.path.lexists(folder):
        folder = os.path.dirname(folder)
    return folder


def check_writable(path: str) -> None:
    """Tries the folder that `path` would be made in, and leaves nothing behind."""
    try:
        with contextlib.suppress(FileNotFoundError):
            os.lstat(path)  # fails for a name that is too long, or below a file
        with tempfile.TemporaryFile(dir=_nearest_existing(path)) as file:
            file.write(b"\0")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}; choose another out (--out)") from None


def check_disk(path: str, needed: int, remedy: str) -> None:
    free = shutil.disk_usage(_nearest_existing(path)).free
    if needed > free:
        raise InputError(
            f"{path} needs about {amount(needed)}, but its disk has {amount(free)} free; {remedy}"
        )


def amount(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.2g} MB"
