"""Takes a confluent-kafka consumer's messages straight from librdkafka, in compiled code.

The binding makes two Python objects for each message, which costs more than decoding and sketching
it. So the consumer keeps the group, the commits and the connections, while each assigned
partition's queue is forwarded to one that is read here through librdkafka's public C interface.
The one private fact used is where the binding keeps its handle, so its version is pinned exactly.
"""

import ctypes
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from confluent_kafka import Consumer, KafkaError, cimpl
from llvmlite import ir
from numba import types
from numba.core import cgutils

from consumers.core.errors import UserError
from consumers.core.input import Messages
from sketches.extension import Array, byte_view, i64, instruction, kernel

_BINDING = "2.16."
_BATCH_BYTES = 8 << 20
_MIN_BATCH = 8
# These limits count compressed bytes, and flows expand tenfold or more in memory.
SIZES = {
    "fetch_max_bytes": 2 << 20,
    "max_partition_fetch_bytes": 2 << 20,
    "queued_max_messages_kbytes": 16 << 10,
}
_CONNECTION_ERRORS = (
    KafkaError._TRANSPORT,
    KafkaError._ALL_BROKERS_DOWN,
    KafkaError._RESOLVE,
    KafkaError._TIMED_OUT,
)
# Byte offsets in rd_kafka_message_t on a 64-bit machine.
_ERROR, _PARTITION, _PAYLOAD, _LENGTH, _OFFSET = 0, 16, 24, 32, 56

_library = ctypes.CDLL(cimpl.__file__)  # Finds the librdkafka that the binding is linked to.


def _function(name: str, result: Any, *arguments: Any) -> Any:
    return ctypes.CFUNCTYPE(result, *arguments)((f"rd_kafka_{name}", _library))


_POINTER = ctypes.c_void_p
_new_queue = _function("queue_new", _POINTER, _POINTER)
_queue_of = _function("queue_get_partition", _POINTER, _POINTER, ctypes.c_char_p, ctypes.c_int32)
_forward = _function("queue_forward", None, _POINTER, _POINTER)
_release_queue = _function("queue_destroy", None, _POINTER)
_consume = _function(
    "consume_batch_queue", ctypes.c_ssize_t, _POINTER, ctypes.c_int, _POINTER, ctypes.c_size_t
)
_ErrorCallback = ctypes.CFUNCTYPE(None, _POINTER, ctypes.c_int, ctypes.c_char_p, _POINTER)
_settings_of = _function("conf", _POINTER, _POINTER)
_set_error_callback = _function("conf_set_error_cb", None, _POINTER, _ErrorCallback)
_TIMESTAMP, _RELEASE = (
    ctypes.cast(_function(name, None), _POINTER).value or 0
    for name in ("message_timestamp", "message_destroy")
)


class FetchEvent(NamedTuple):
    """An error, or the end of a partition."""

    partition: int
    offset: int
    error: KafkaError


_errors: dict[int | None, list[KafkaError]] = {}  # For each open client, since its last fetch.


@_ErrorCallback
def _on_error(client: int, code: int, reason: bytes | None, _: int) -> None:
    """Stands in for the binding's callback, which aborts the process outside the binding's calls.

    A fetch does run it: librdkafka reports a deleted partition on that partition's queue.
    """
    # The worker's other clients get the same connection errors, and report them.
    if code not in _CONNECTION_ERRORS and client in _errors:
        _errors[client].append(KafkaError(code, (reason or b"").decode(errors="replace")))


class Fetcher:
    """For one topic, in batches of about 8 MB.

    The consumer must still be polled. `close` closes it too.
    """

    def __init__(self, consumer: Consumer, topic: str, batch_size: int) -> None:
        if not (found := str(cimpl.version())).startswith(_BINDING):
            raise UserError(f"sketchwatch needs confluent-kafka {_BINDING}x, not {found}")
        self._consumer, self._topic = consumer, topic.encode()
        # A view of the binding's own field, which it clears on closing.
        self._handle = _POINTER.from_address(id(consumer) + object.__basicsize__)
        self.is_closed = False
        self._require_open()
        self._queue = _new_queue(self._handle)
        self._errors: list[KafkaError] = []
        _errors[self._handle.value] = self._errors
        _set_error_callback(_settings_of(self._handle), _on_error)
        self._pointers = np.empty(batch_size, np.int64)
        self._batch_limit = _MIN_BATCH
        self._forwarded: dict[int, int] = {}  # Each partition's own queue.

    def take_over(self, partitions: Iterable[int]) -> None:
        """Call just before these partitions are assigned."""
        self._require_open()
        for partition in partitions:
            queue = _queue_of(self._handle, self._topic, partition)
            if not queue:
                raise RuntimeError(f"librdkafka has no queue for partition {partition}")
            _forward(queue, self._queue)
            if partition in self._forwarded:
                _release_queue(self._forwarded[partition])
            # Kept, because asking again after the topic is deleted would make a new partition.
            self._forwarded[partition] = queue

    def fetch(self, timeout_s: float) -> tuple[list[tuple[int, Messages]], list[FetchEvent]]:
        """Each partition's messages, and the events that came among them."""
        self._require_open()
        count = _consume(
            self._queue, int(timeout_s * 1000), self._pointers.ctypes.data, self._batch_limit
        )
        events = [FetchEvent(-1, -1, error) for error in self._errors]
        self._errors.clear()
        if count <= 0:
            return [], events
        pointers = self._pointers[:count]
        sort_keys, lengths = _inspect(pointers)
        if (sort_keys[1:] < sort_keys[:-1]).any():
            order = np.argsort(sort_keys, kind="stable")
            pointers, sort_keys, lengths = pointers[order], sort_keys[order], lengths[order]
        ends = lengths.cumsum()
        starts, data = ends - lengths, np.empty(ends[-1], np.uint8)
        fitting = _BATCH_BYTES * count // max(len(data), 1)
        self._batch_limit = min(
            max(fitting, _MIN_BATCH), 4 * count + self._batch_limit, len(self._pointers)
        )
        offsets, stamps = _take(pointers, starts, ends, data, _TIMESTAMP, _RELEASE)
        runs = []
        for first, last in pairwise([0, *(np.flatnonzero(np.diff(sort_keys)) + 1).tolist(), count]):
            code, partition = divmod(int(sort_keys[first]) + 2**31, 2**32)
            partition, base, rows = partition - 2**31, starts[first], slice(first, last)
            if code:
                error = KafkaError(
                    code, data[base : ends[first]].tobytes().decode(errors="replace")
                )
                events.append(FetchEvent(partition, int(offsets[last - 1]), error))
            else:
                own = byte_view(data[base : ends[last - 1]]), starts[rows] - base, ends[rows] - base
                runs.append((partition, Messages(*own, offsets[rows], b"", stamps[rows])))
        return runs, events

    def close(self) -> None:
        """Release the queues, as librdkafka requires, and then close the consumer."""
        if self.is_closed:
            return
        self.is_closed = True
        if self._handle.value:
            del _errors[self._handle.value]
            for queue in self._forwarded.values():
                _forward(queue, None)
                _release_queue(queue)
            _release_queue(self._queue)
            self._consumer.close()

    def _require_open(self) -> None:
        if self.is_closed or not self._handle.value:
            raise RuntimeError("the consumer is closed")


def compile_kernels() -> None:
    none = np.empty(0, np.int64)
    _inspect(none)
    _take(none, none, none, np.empty(0, np.uint8), _TIMESTAMP, _RELEASE)


_WORD, _BYTES = ir.IntType(64), ir.IntType(8).as_pointer()


@instruction
def _load(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[0], _WORD.as_pointer()))

    return types.int64(types.int64), build


@instruction
def _copy(typing: Any, to: Any, source: Any, size: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        to, source = (builder.inttoptr(address, _BYTES) for address in args[:2])
        cgutils.raw_memcpy(builder, to, source, args[2], 1)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), build


@instruction
def _call(typing: Any, function: Any, message: Any) -> Any:
    """function(message, NULL). A C function that takes or returns less ignores the rest."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_WORD, [_WORD, _WORD]).as_pointer()
        return builder.call(builder.inttoptr(args[0], kind), [args[1], _WORD(0)])

    return types.int64(types.int64, types.int64), build


@kernel
def _inspect(pointers: Array) -> tuple[Array, Array]:
    """Each message's error code * 2**32 + partition, and its length."""
    sort_keys, lengths = np.empty(len(pointers), np.int64), np.empty(len(pointers), np.int64)
    for at in range(len(pointers)):
        message = pointers[at]
        code, partition = np.int32(_load(message + _ERROR)), np.int32(_load(message + _PARTITION))
        sort_keys[at] = (i64(code) << 32) + partition
        lengths[at] = _load(message + _LENGTH) if _load(message + _PAYLOAD) else 0
    return sort_keys, lengths


@kernel
def _take(
    pointers: Array, starts: Array, ends: Array, data: Array, timestamp: int, release: int
) -> tuple[Array, Array]:
    """Copy the payloads into `data` and free the messages. Returns offsets and timestamps."""
    offsets, stamps = np.empty(len(pointers), np.int64), np.empty(len(pointers), np.int64)
    base = i64(data.ctypes.data)
    for at in range(len(pointers)):
        message = pointers[at]
        _copy(base + starts[at], _load(message + _PAYLOAD), ends[at] - starts[at])
        offsets[at], stamps[at] = _load(message + _OFFSET), _call(timestamp, message)
        _call(release, message)
    return offsets, stamps
