"""The speed, latency and memory of the whole service, on Kafka and on files."""
