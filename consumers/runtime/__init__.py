"""Running monitors: ingest and merge over Kafka, or both at once in-process."""
