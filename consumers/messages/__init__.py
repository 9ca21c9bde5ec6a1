"""The messages that are published, each defined once."""
