"""Puts the pieces of envelopes together. Those that wait are facts, so they outlive a crash."""

from consumers.core.store import Store, ordered
from consumers.core.units import HOUR
from consumers.runtime.pieces import EnvelopePiece
from consumers.runtime.state.checkpoint import Pieces, UnfinishedEnvelope

# A sender that dies leaves an envelope unfinished. Its successor sends the content again.
_ABANDONED_AFTER_MS = HOUR
_WAITING_BYTES = 256 << 20
_WAITING_ENVELOPES = 256
_REMEMBERED = 64


class PiecesLost(Exception):
    """An envelope's last piece has come, but an earlier one is gone."""


def add(piece: EnvelopePiece, state: Pieces, facts: Store) -> bytes | None:
    """The encoded envelope that this piece completes, if any."""
    waiting = state.unfinished.get(piece.digest) or UnfinishedEnvelope(piece.sent_ms)
    if piece.digest in state.finished or piece.index < len(waiting.offsets):
        return None
    is_last = piece.index == piece.count - 1
    if piece.index > len(waiting.offsets):
        if is_last:
            _drop(piece.digest, state, facts)
            raise PiecesLost
        return None
    if is_last:
        runs = [facts.get(ordered(offset)) or b"" for offset in waiting.offsets]
        _drop(piece.digest, state, facts)
        state.finished = [*state.finished, piece.digest][-_REMEMBERED:]
        return b"".join([*runs, piece.data])
    facts.put(ordered(facts.offset), piece.data)
    waiting.offsets.append(facts.offset)
    waiting.nbytes += len(piece.data)
    state.unfinished.pop(piece.digest, None)
    state.unfinished[piece.digest] = waiting
    while (
        len(state.unfinished) > _WAITING_ENVELOPES
        or sum(other.nbytes for other in state.unfinished.values()) > _WAITING_BYTES
    ):
        _drop(next(iter(state.unfinished)), state, facts)
    return None


def expire(now_ms: int, state: Pieces, facts: Store) -> None:
    for digest, waiting in list(state.unfinished.items()):
        if now_ms - waiting.last_sent_ms > _ABANDONED_AFTER_MS:
            _drop(digest, state, facts)


def _drop(digest: bytes, state: Pieces, facts: Store) -> None:
    if waiting := state.unfinished.pop(digest, None):
        for offset in waiting.offsets:
            facts.delete(ordered(offset))
