"""The folder on disk that keeps compiled programs for later processes.

It is private to the user and limited in size. Any failure to read or write it only means that a
program is compiled again.
"""

import hashlib
import os
import stat
import sys
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

_MAX_BYTES = 256 << 20  # room for the programs of a few hundred models
_SUFFIX = ".program"
_SEAL_BYTES = hashlib.sha256().digest_size


def folder() -> Path | None:
    """Return the cache's folder, or None if the user has turned it off or it is not safe."""
    try:
        root = os.environ.get("SKHSMM_CACHE_DIR")
        if root == "":
            return None
        # We make a subfolder, since the folder that the user names may hold other things.
        path = Path(root or _user_cache() / "skhsmm").expanduser() / "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):  # A RuntimeError means that the user has no home folder.
        return None


def read(folder: Path, key: str) -> bytes | None:
    """Return the content that was written under `key`, or None if it is missing or damaged."""
    path = folder / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal = file.read(_SEAL_BYTES)
            packed = file.read(_MAX_BYTES)
    except OSError:
        return None
    if seal != _seal(key, packed):
        return None
    with suppress(OSError):
        os.utime(path)  # This marks it as recently used, so it is evicted late.
    return zlib.decompress(packed)


def write(folder: Path, key: str, content: bytes) -> None:
    """Store `content` under `key` if possible. A reader sees either all of it or nothing."""
    packed = zlib.compress(content, level=1)
    with suppress(OSError):
        # With our suffix, a draft that a killed process leaves behind is evicted like the rest.
        handle, draft = tempfile.mkstemp(_SUFFIX, dir=folder)
        try:
            with open(handle, "wb") as file:
                file.write(_seal(key, packed) + packed)
            os.replace(draft, folder / (key + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(folder)


def _user_cache() -> Path:
    """Return the folder in which this operating system keeps a user's caches."""
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or "~/AppData/Local")
    if sys.platform == "darwin":
        return Path("~/Library/Caches")
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")


def _is_private(status: os.stat_result) -> bool:
    """Tell whether only this user could have written a file, which holds machine code."""
    if sys.platform == "win32":  # Windows has no such modes, and a user's profile is private.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _seal(key: str, packed: bytes) -> bytes:
    """Return the checksum that shows a file to be whole and to belong to this key."""
    return hashlib.sha256(key.encode() + packed).digest()


def _evict(folder: Path) -> None:
    """Delete the least recently used files until the folder is within its size limit."""
    files = {}
    for path in folder.glob("*" + _SUFFIX):
        with suppress(FileNotFoundError):  # Another process may be evicting too.
            files[path] = path.stat()
    total = 0
    for path in sorted(files, key=lambda path: files[path].st_mtime_ns, reverse=True):
        total += files[path].st_size
        if total > _MAX_BYTES:
            path.unlink(missing_ok=True)
