"""The user's cache folder, and the reading and writing of its files. Deleting the folder is always safe."""

import contextlib
import hashlib
import os
from pathlib import Path

import platformdirs

#: The entries that came with the package, if it was installed from a wheel. See `prebuild.py`.
PREBUILT = Path(__file__).resolve().with_name("prebuilt")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_directory() -> Path:
    """Return the cache folder: `EPILOOM_CACHE`, or Epiloom's folder in the user's cache."""
    configured = os.environ.get("EPILOOM_CACHE")
    return Path(configured).expanduser() if configured else platformdirs.user_cache_path("epiloom")


def read_entry(name: str) -> bytes | None:
    """Return the entry of this file name, from the cache or the package, or None if it is missing or damaged."""
    for folder in (cache_directory(), PREBUILT):
        stored = read_file(folder / name)
        if stored[:_CHECKSUM_BYTES] == _checksum(name, content := stored[_CHECKSUM_BYTES:]):
            return content
    return None


def write_entry(name: str, content: bytes) -> None:
    """Store bytes under a file name, with a checksum. The name must hold a hash of all that they depend on."""
    write_file(cache_directory() / name, _checksum(name, content) + content)


def _checksum(name: str, content: bytes) -> bytes:
    """Return the SHA-256 that precedes an entry on disk, and ties it to its name."""
    return hashlib.sha256(name.encode() + content).digest()


def read_file(path: Path) -> bytes:
    """Return a file's bytes, or no bytes if it cannot be read."""
    try:
        return path.read_bytes()
    except OSError:
        return b""


def write_file(path: Path, content: bytes) -> None:
    """Write a file atomically. A failure is ignored, since a cache that cannot be written only costs time."""
    partial = path.with_name(f"{os.urandom(16).hex()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError:
        pass
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
