"""The explorer: a sample of whole records for each minute, hour and day, and queries on it."""
