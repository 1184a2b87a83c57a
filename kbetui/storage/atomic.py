"""Replacing files so that a reader, a kill or a full disk never meets half of one."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from errno import EACCES, EDQUOT, EFBIG, EIO, ENOSPC, EROFS, ESTALE
from pathlib import Path

from kbetui.errors import InputError, KbetuiError, Option, causes_of

_WRITE_ERRORS = ENOSPC, EDQUOT, EFBIG, EACCES, EROFS, EIO, ESTALE


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def through_link(path: Path) -> Path:
    """The file that a symbolic link names. Writes go there, so that the link stays."""
    return Path(os.path.realpath(path)) if os.path.islink(path) else path


def same_file(first: Path, second: Path) -> bool:
    """Whether two paths name one file. False if either is missing."""
    with suppress(OSError):
        return first.samefile(second)
    return False


def fingerprint(path: Path) -> str:
    """A text that changes when the file is replaced or rewritten; empty if there is none."""
    try:
        status = path.stat()
    except OSError:
        return ""
    return f"{status.st_size}@{status.st_mtime_ns}"


def _keep_permissions(path: Path, temporary: Path) -> None:
    with suppress(OSError):
        status = path.stat()
        temporary.chmod(stat.S_IMODE(status.st_mode))
        os.chown(temporary, -1, status.st_gid)


def _exists_error(path: Path) -> InputError:
    return InputError(
        f"{path} exists",
        hint="choose another name",
        option=Option("force", purpose="to replace it"),
    )


def prepare_output(path: Path, force: bool) -> None:
    """Refuse a file that must not or cannot be written, and make its folder."""
    path = through_link(path)
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder", hint="name a file")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file")
        if os.path.lexists(path) and not force:
            raise _exists_error(path)
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: the folder is read-only")


def publish(temporary: Path, path: Path, replace: bool) -> None:
    """Give a finished file its name. Without `replace`, a file that has appeared since stays."""
    _sync(temporary)
    if replace:
        _keep_permissions(path, temporary)
        os.replace(temporary, path)
    else:
        try:
            os.link(temporary, path)
            temporary.unlink()
        except OSError:  # the name is taken, or this file system has no hard links
            if os.path.lexists(path):
                raise FileExistsError(path) from None
            os.replace(temporary, path)
    with suppress(OSError):  # not every file system syncs folders
        _sync(path.parent)


def write_failure(path: Path, error: BaseException) -> KbetuiError:
    """An error that names the system's cause, which HDF5 buries in a long text."""
    if isinstance(error, FileExistsError):
        return _exists_error(path)
    names = [os.strerror(code) for code in _WRITE_ERRORS]
    known = (name for cause in causes_of(error) for name in names if name in str(cause))
    return KbetuiError(f"cannot write {path}: {next(known, error)}")


@contextmanager
def written_atomically(path: Path, force: bool) -> Iterator[Path]:
    """Yields a temporary name next to `path`, and publishes it if the block succeeds."""
    prepare_output(path, force)
    path = through_link(path)
    temporary = path.with_name(f".kbetui-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield temporary
        publish(temporary, path, replace=force)
    except (OSError, RuntimeError) as error:
        raise write_failure(path, error) from None
    finally:
        temporary.unlink(missing_ok=True)


def unused_name(folder: Path, stem: str, suffix: str) -> Path:
    """folder/stem+suffix, numbered if a file or a run already has that name."""
    path, number = folder / f"{stem}{suffix}", 1
    while os.path.lexists(path) or os.path.lexists(f"{path}.run"):
        number += 1
        path = folder / f"{stem}-{number}{suffix}"
    return path
