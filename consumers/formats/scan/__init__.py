"""Compiled scanners for the common shapes of input.

A scanner never rejects anything. It either gives exactly what `reference` would, or is unsure and
leaves the message to it.
"""
