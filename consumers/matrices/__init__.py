"""Matrices on Kafka. Producers need `encode_chunks`, and readers of results `ResultReader`."""

from consumers.matrices.producing import encode_chunks
from consumers.matrices.results import Result, ResultReader

__all__ = ["Result", "ResultReader", "encode_chunks"]
