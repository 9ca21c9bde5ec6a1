"""Results with arrays: an .npz file, cut into messages that fit Kafka's limit, and put together."""

import base64
import hashlib
import io
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np
from scipy import sparse

from consumers.core.messages.matrices import NpzPart
from sketches.extension import Array
from sketches.matrices.extension import Matrix

M = TypeVar("M", bound=msgspec.Struct)
_PART_BYTES = 600_000
_UNFINISHED = 64
_SPARSE_PARTS = ("data", "row", "col", "shape")


class Result(NamedTuple):
    message: dict[str, Any]
    npz: bytes  # Empty if the result has no arrays.

    @classmethod
    def load(cls, path: str | Path) -> "Result":
        """A file that `replay --out` saved. It holds the arrays, and no message."""
        return cls({}, Path(path).read_bytes())

    @property
    def arrays(self) -> dict[str, Matrix]:
        """numpy arrays, and scipy.sparse ones where the result is sparse."""
        found = dict(np.load(io.BytesIO(self.npz))) if self.npz else {}
        for name in [name.removesuffix(".row") for name in found if name.endswith(".row")]:
            data, row, col, shape = (found.pop(f"{name}.{part}") for part in _SPARSE_PARTS)
            found[name] = sparse.csr_array((data, (row, col)), shape=tuple(shape))
        return found


class ResultReader:
    """Give it every message of the estimates topic. Parts may repeat and come in any order."""

    def __init__(self) -> None:
        self._parts: dict[bytes, dict[int, bytes]] = {}

    def add(self, message: bytes | str | Mapping[str, Any]) -> Result | None:
        """The result that this message completes, if any. Raises ValueError if it is damaged."""
        fields = dict(message if isinstance(message, Mapping) else msgspec.json.decode(message))
        piece = fields.pop("npz", None)
        if piece is None:
            return Result(fields, b"")
        key = msgspec.json.encode([fields, piece["digest"]], order="sorted")
        parts = self._parts.pop(key, {})
        parts[piece["part"]] = base64.b64decode(piece["data"])
        if len(parts) < piece["parts"]:
            self._parts[key] = parts
            if len(self._parts) > _UNFINISHED:  # A reader that starts in mid-result leaves one.
                del self._parts[next(iter(self._parts))]
            return None
        npz = b"".join(parts[number] for number in sorted(parts))
        if _digest(npz) != piece["digest"]:
            raise ValueError("the parts of a result do not match its digest")
        return Result(fields, npz)


def split(key: str, message: M, arrays: Mapping[str, Matrix]) -> Iterator[tuple[str, M]]:
    """The keys and messages that carry a result. Each repeats all the small fields."""
    if not arrays:
        yield key, message
        return
    npz = _pack(arrays)
    starts, digest = range(0, len(npz), _PART_BYTES), _digest(npz)
    for part, start in enumerate(starts):
        data = base64.b64encode(npz[start : start + _PART_BYTES]).decode()
        piece = NpzPart(part, len(starts), digest, data)
        yield f"{key}/{part}", msgspec.structs.replace(message, npz=piece)


def _pack(arrays: Mapping[str, Matrix]) -> bytes:
    """As numpy.savez does, but with no dates, and compressing only where that pays."""
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name, array in _plain(arrays):
            entry = zipfile.ZipInfo(f"{name}.npy")
            if array.dtype.kind != "f" or np.count_nonzero(array) < array.size / 2:
                entry.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return out.getvalue()


def _plain(arrays: Mapping[str, Matrix]) -> Iterator[tuple[str, Array]]:
    for name, array in arrays.items():
        if sparse.issparse(array):
            cells = array.tocoo()
            yield from (
                (f"{name}.{part}", np.asarray(getattr(cells, part))) for part in _SPARSE_PARTS
            )
        else:
            yield name, array


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
