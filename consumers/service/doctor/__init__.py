"""Checks a broker and its source topics for a config, and changes nothing."""
