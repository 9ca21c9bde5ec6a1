"""Event-time windows: sealed for each partition by ingest, closed across them by merge."""
