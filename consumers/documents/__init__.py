"""Duplicate pages: from documents to fingerprints, and from an index of those to alerts."""
