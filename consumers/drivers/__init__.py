"""The three ways to run monitors: ingest and merge over Kafka, and both at once in-process."""
