"""Results with arrays, as `replay` gives them."""

import re
from pathlib import Path

from consumers.core.errors import UserError, printable
from consumers.core.messages.common import Json
from consumers.formats.npz import ResultReader


class ArrayFiles:
    """Puts results together, and writes their arrays to files."""

    def __init__(self) -> None:
        self._reader = ResultReader()
        self._names: set[str] = set()

    def collect(self, message: Json, out_dir: Path | None) -> Json | None:
        """The whole result once its last piece has come, with its `file` if one was written."""
        name = message.get("window_start") or message["matrix"]
        name += f"-{message['window']['start']}" if "window" in message else ""
        result = self._reader.add(message)
        if result is None or not result.npz or out_dir is None:
            return result and result.message
        # The producer chooses the name, so it must not be able to choose the folder.
        stem = unique = re.sub(r"[^A-Za-z0-9_.-]", "_", f"{message['monitor']}-{name}")[:200]
        copy = 1
        while unique.lower() in self._names:
            copy += 1
            unique = f"{stem}-{copy}"
        self._names.add(unique.lower())
        path = out_dir / f"{unique}.npz"
        try:
            path.write_bytes(result.npz)
        except OSError as error:
            raise UserError(f"cannot write {printable(path)}: {error.strerror}") from None
        return {**result.message, "file": str(path.absolute())}
