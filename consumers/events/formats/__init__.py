"""Collectors' flows and other events, as fields with one set of names."""
