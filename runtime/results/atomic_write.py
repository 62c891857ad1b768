"""Writes a file atomically: whole or not at all."""

import os
import secrets
import stat
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from epiloom.compiler.common.diagnostics import listing, make_error

PathLike = str | os.PathLike[str]


def check_destination(path: PathLike, allowed_suffixes: Collection[str]) -> Path:
    """Check that a file can be written, so that a mistake is found before long work. It leaves nothing behind.

    Args:
        path: The file that is to be written.
        allowed_suffixes: The suffixes that it may have, in lower case, such as `(".csv", ".nc")`.

    Returns:
        The path, with `~` expanded.

    Raises:
        EpiloomError: If the suffix is not allowed, or the file cannot be written.
    """
    if Path(path).suffix.lower() not in allowed_suffixes:
        raise make_error("save-suffix", None, path=path, known=listing(allowed_suffixes, "or"))
    with _as_save_error(path):
        _new_file_beside(*_resolve_target(path)).unlink()
    return Path(os.path.expanduser(path))


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Give a temporary file to write, which replaces `path` when the `with` block ends without an error.

    Until then any earlier file stays whole, whatever happens. Its permissions are kept, and a link is written
    through. Only a process that is killed outright leaves the hidden temporary file behind.

    Args:
        path: The file to create or replace.

    Yields:
        The path of an empty temporary file in the same folder.

    Raises:
        EpiloomError: If the file cannot be written.
    """
    with _as_save_error(path):
        target, mode = _resolve_target(path)
        temporary = _new_file_beside(target, mode)
        try:
            yield temporary
            _flush(temporary, os.O_RDWR)
            if mode is not None:
                # Some file systems, such as a memory stick's, have no permissions to set.
                with suppress(PermissionError):
                    temporary.chmod(mode)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    # The file is in place by now, and not every system can flush a folder.
    with suppress(OSError):
        _flush(target.parent, os.O_RDONLY)


@contextmanager
def _as_save_error(path: PathLike) -> Iterator[None]:
    """Turn an `OSError` in the `with` block into an `EpiloomError` that says why `path` could not be saved."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno).lower() if error.errno else str(error)
        if isinstance(error, PermissionError):
            reason += " (is it open in another program, or its folder read-only?)"
        raise make_error("save-failed", None, path=path, reason=reason) from error


def _resolve_target(path: PathLike) -> tuple[Path, int | None]:
    """Return the file that `path` leads to, and its permissions if it exists. Raises if it cannot be replaced."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir():
        raise make_error("save-no-folder", None, path=path, folder=target.parent)
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return target, None
    if not stat.S_ISREG(mode):
        raise make_error(
            "save-not-a-file", None, path=path, what="a folder" if stat.S_ISDIR(mode) else "a device or pipe"
        )
    if not (mode & 0o222 and os.access(target, os.W_OK)):
        raise make_error("save-read-only", None, path=path)
    return target, stat.S_IMODE(mode)


def _new_file_beside(target: Path, mode: int | None) -> Path:
    """Create an empty hidden file in the folder of `target`, and return its path."""
    temporary = target.with_name(f".epiloom-{secrets.token_hex(8)}{target.suffix}")
    # A private file's new contents are private from the first byte.
    temporary.touch(0o666 if mode is None else mode | 0o600, exist_ok=False)
    return temporary


def _flush(path: Path, flags: int) -> None:
    """Force a file or a folder to disk, opening it with these flags."""
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
