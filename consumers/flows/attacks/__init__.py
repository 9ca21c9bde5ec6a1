"""Floods in flow records: who is hit, by what, and which filter stops it."""
