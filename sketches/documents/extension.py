"""Samples of shingle hashes as plain arrays, for an index of one's own over many documents."""

from sketches.documents._samples import Overlap, count_overlap, floor_for, sample_of

__all__ = ["Overlap", "count_overlap", "floor_for", "sample_of"]
