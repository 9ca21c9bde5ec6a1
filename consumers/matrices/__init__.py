"""Matrices on Kafka. Producers need `encode_chunks`, and readers of results `ResultReader`."""

from consumers.formats.npz import Result, ResultReader
from consumers.matrices.producing import encode_chunks

__all__ = ["Result", "ResultReader", "encode_chunks"]
