"""A MaxMind DB file as sorted ranges.

The library reads the records, and can list the networks too, but makes Python objects for each:
many seconds for a real database. So the search tree is walked here, a level at a time, and the
library is asked once for each distinct record.
"""

from collections.abc import Callable
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Any

import maxminddb
import numpy as np

from consumers.core.errors import InputError, printable
from consumers.events.address_map import AddressMap, Ranges
from sketches.extension import Array

_PACKED = {b"\x1f\x8b": "gzip", b"PK": "zip"}
_VISITS_PER_NODE = 4  # A writer may share subtrees; a damaged file may loop.


def read(path: Path, value_of: Callable[[dict[str, Any]], int]) -> AddressMap:
    """`value_of` gives a record's number, or 0. Raises InputError."""
    try:
        with path.open("rb") as file:
            if packing := _PACKED.get(file.read(2)):
                raise InputError(f"{printable(path)}: this is a {packing} archive; unpack it")
            with maxminddb.open_database(path) as reader:
                about = reader.metadata()
                file.seek(0)
                raw = file.read(about.node_count * about.record_size // 4)
                children = _children(raw, about.node_count, about.record_size)
                ipv4, ipv6 = _families(children, about.ip_version)
                known = {about.node_count: 0}  # This pointer means no record.

                def values(leaves: Ranges, kind: type[IPv4Address | IPv6Address]) -> Ranges:
                    pointers, rows, which = np.unique(leaves.values, True, True)
                    starts = zip(leaves.high[rows].tolist(), leaves.low[rows].tolist(), strict=True)
                    for pointer, (high, low) in zip(pointers.tolist(), starts, strict=True):
                        if pointer not in known:
                            record = reader.get(kind(high << 64 | low))
                            known[pointer] = value_of(record) if isinstance(record, dict) else 0
                    found = np.array([known[pointer] for pointer in pointers.tolist()], np.uint32)
                    return leaves._replace(values=found[which])

                return AddressMap(values(ipv4, IPv4Address), values(ipv6, IPv6Address))
    except OSError as error:
        raise InputError(f"{printable(path)}: {error.strerror or error}") from None
    except (maxminddb.InvalidDatabaseError, ValueError, TypeError, SystemError):
        raise InputError(f"{printable(path)}: not an MMDB file, or a damaged one") from None


def _children(raw: bytes, nodes: int, record_bits: int) -> Array:
    """Each node's left and right record: a node, or else a pointer to data."""
    table = np.frombuffer(raw, np.uint8).reshape(nodes, record_bits // 4)
    words, size = np.zeros((nodes, 2, 4), np.uint8), record_bits // 8
    words[:, 0, -size:], words[:, 1, -size:] = table[:, :size], table[:, -size:]
    if record_bits == 28:
        words[:, 0, 0], words[:, 1, 0] = table[:, 3] >> 4, table[:, 3] & 0xF
    return words.view(">u4").reshape(nodes, 2).astype(np.uint32)


def _families(children: Array, ip_version: int) -> tuple[Ranges, Ranges]:
    nothing, ipv4_root = len(children), 0
    if ip_version == 4:
        return _leaves(children, 0, 32), _leaves(children, nothing, 128)
    for _ in range(96):
        if ipv4_root < nothing:
            ipv4_root = int(children[ipv4_root, 0])
    if ipv4_root < nothing:  # ::/96, and aliases such as 2002::/16, all lead to the IPv4 tree.
        children[children == ipv4_root] = nothing
    return _leaves(children, ipv4_root, 32), _leaves(children, 0, 128)


def _leaves(children: Array, root: int, bits: int) -> Ranges:
    """The first address of each network under `root`, with its pointer as the value."""
    level = Ranges(np.zeros(1, np.uint64), np.zeros(1, np.uint64), np.array([root], np.uint32))
    found, visits = [], 0
    for bit in range(bits - 1, -2, -1):
        is_leaf = level.values >= len(children)
        found.append([part[is_leaf] for part in level])
        high, low, nodes = (part[~is_leaf] for part in level)
        visits += len(nodes)
        if not len(nodes):
            break
        if bit < 0 or visits > _VISITS_PER_NODE * len(children):
            raise ValueError("the tree has a loop")
        high_bit, low_bit = map(np.uint64, divmod(1 << bit, 2**64))
        sides = children[nodes].T.ravel()
        level = Ranges(np.append(high, high | high_bit), np.append(low, low | low_bit), sides)
    high, low, pointers = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((low, high)) if bits > 64 else low.argsort()
    return Ranges(high[order], low[order], pointers[order])
