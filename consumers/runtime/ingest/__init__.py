"""The ingest stage: source topics to partials."""
