"""The error, speed and memory of the matrix sketches."""
