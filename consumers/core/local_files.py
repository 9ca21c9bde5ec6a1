"""Small files that are replaced whole."""

import os
import tempfile
from pathlib import Path

Stamp = tuple[int, ...] | None


def replace_file(path: Path, data: bytes) -> None:
    """After a crash the file is the old one or the new one. Raises OSError."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        with (new := Path(folder, path.name)).open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        new.replace(path)


def stamp_of(path: str) -> Stamp:
    """It changes when the file is written, replaced or removed."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
