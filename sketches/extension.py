"""The parts that the sketches are made of, for writing a sketch or a decoder of one's own.

Code outside this package imports these from here, and never from a private module.
"""

from sketches import _priorities as priorities
from sketches._cells import (
    ADDRESS,
    BOOLEAN,
    BYTES,
    CELL_BYTES,
    FLOAT,
    GOLDEN,
    INTEGER,
    IPV4_MAPPED,
    MISSING,
    NETWORK,
    TEXT,
    Column,
    byte_view,
)
from sketches._codec import Reader, Writer
from sketches._fields import joint_seed
from sketches._keys import MAX_WEIGHT, NO_KEYS, Keys, weighted_keys
from sketches._native import (
    Array,
    F,
    helper,
    i64,
    instruction,
    kernel,
    mix,
    multiply_wide,
    prefetch,
    u64,
)
from sketches._planes import from_planes, to_planes
from sketches._prefixes import is_ipv4, networks
from sketches._priorities import Selection
from sketches._subsets import Estimates

__all__ = [  # noqa: RUF022
    # Batches. `Keys` has a `Column` for each field; `weighted_keys` checks `update`'s arguments.
    "Keys",
    "NO_KEYS",
    "Column",
    "weighted_keys",
    "MAX_WEIGHT",
    # Cells. Each is one of these tags and two words; text lies in a `byte_view`.
    "MISSING",
    "INTEGER",
    "ADDRESS",
    "TEXT",
    "BYTES",
    "FLOAT",
    "BOOLEAN",
    "NETWORK",
    "CELL_BYTES",
    "byte_view",
    # Columns of addresses. IPv4 is mapped into IPv6, and `networks` cuts both to prefixes.
    "IPV4_MAPPED",
    "is_ipv4",
    "networks",
    # Stored bytes: a frame with a kind, a version and a checksum.
    "Reader",
    "Writer",
    # An array as the first byte of every item, then the second, and so on, which compresses well.
    "to_planes",
    "from_planes",
    # Compiled code: its decorators, its types (`F` is a decorated function), and instructions.
    "kernel",
    "helper",
    "instruction",
    "Array",
    "F",
    "i64",
    "u64",
    "multiply_wide",
    "prefetch",
    # Hashing that is the same in every process and release.
    "mix",
    "GOLDEN",
    "joint_seed",
    # What `PrioritySample.select` and `PrioritySample.estimates` return.
    "Selection",
    "Estimates",
    # The arithmetic of `PrioritySample`, for a sample whose records are stored in another way.
    "priorities",
]
