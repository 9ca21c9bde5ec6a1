"""The contracts between monitors and drivers. Nothing here does I/O or reads a clock."""
