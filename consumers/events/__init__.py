"""Flows and other timed records: their formats, windows, kinds of monitor and alert rules."""
