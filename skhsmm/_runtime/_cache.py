"""A private, bounded folder of files by key. Whatever goes wrong with it is only a miss."""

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
    """Where the files are, or None if they are not wanted or have no safe place."""
    try:
        root = os.environ.get("SKHSMM_CACHE_DIR")
        if root == "":
            return None
        # A folder of our own, since the one that the user names may be shared or hold other things.
        path = Path(root or _user_cache() / "skhsmm").expanduser() / "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):  # the latter: this user has no home
        return None


def read(folder: Path, key: str) -> bytes | None:
    """What was written under `key`, if it is still there and whole."""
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
        os.utime(path)  # the least recently used go first
    return zlib.decompress(packed)


def write(folder: Path, key: str, content: bytes) -> None:
    """Keep `content` if that can be done. Readers see all of it or nothing."""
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
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or "~/AppData/Local")
    if sys.platform == "darwin":
        return Path("~/Library/Caches")
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")


def _is_private(status: os.stat_result) -> bool:
    """The files are machine code, so nobody else may have been able to write them."""
    if sys.platform == "win32":  # it has no such modes, and a user's profile is private
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _seal(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def _evict(folder: Path) -> None:
    files = {}
    for path in folder.glob("*" + _SUFFIX):
        with suppress(FileNotFoundError):  # another process is evicting too
            files[path] = path.stat()
    total = 0
    for path in sorted(files, key=lambda path: files[path].st_mtime_ns, reverse=True):
        total += files[path].st_size
        if total > _MAX_BYTES:
            path.unlink(missing_ok=True)
