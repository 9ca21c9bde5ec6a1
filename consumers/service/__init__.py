"""Wiring: from the config to monitors, and from those to a worker."""
