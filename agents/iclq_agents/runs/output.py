"""Guards for the places that commands write to."""

import errno
import tempfile
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from filelock import FileLock, SoftFileLock, Timeout

from iclq_gym.errors import InputError
from iclq_gym.formats.files import make_writable_folder

_HEAD = 512  # bytes
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # as Lustre and NFS may answer


def claim_folder(folder: Path, names: Iterable[str], overwrite: bool, remedy: str = "") -> None:
    """Check before the work starts that these files can be written and would replace nothing."""
    for name in names:
        if (folder / name).exists() and not overwrite:
            raise InputError(
                f"{folder / name} exists already. Choose another place, "
                f"or pass --overwrite{remedy} (in Python, overwrite=True)"
            )
    make_writable_folder(folder, f"{folder}: cannot be written to")


def locked(folder: Path, writer: str) -> AbstractContextManager[Any]:
    """Hold the folder's lock. With `flock`, the system frees it however the process ends."""
    try:
        return _acquire(folder / ".lock")
    except Timeout as held:
        raise InputError(
            f"{folder}: another {writer} is writing to it. If none is, as after a kill on a file "
            f"system without locks, remove {held.lock_file}"
        ) from None


def has_format_stamp(path: Path) -> bool:
    """Whether this is a report's file or a plot of ours, which state their format first."""
    searched = None if path.suffix == ".pdf" else _HEAD  # a PDF has its metadata near its end
    return path.is_file() and b"format_version" in path.read_bytes()[:searched]


def save_or_rescue(save: Callable[[Path], None], folder: Path) -> None:
    """If the folder has become full or unwritable, keep the work elsewhere and say where."""
    try:
        save(folder)
    except OSError as error:
        cause = f"{folder}: cannot be written to: {error.strerror}"
        for parent in (None, Path.home(), Path.cwd()):
            try:
                rescue = Path(tempfile.mkdtemp(prefix="iclq-rescued-", dir=parent))
                save(rescue)
            except OSError:
                continue
            raise InputError(f"{cause}. The run is safe in {rescue}; move it there later") from None
        raise InputError(f"{cause}, and no other folder could take the run") from None


def _acquire(path: Path) -> AbstractContextManager[Any]:
    """Where the file system has no locks, a file's being there is the lock."""
    try:
        return FileLock(path).acquire(timeout=0)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    # The failed attempt may have left `path` behind, so the marker needs a name of its own.
    return SoftFileLock(path.with_name(".lock-marker")).acquire(timeout=0)
