"""One file for each kind of windowed monitor."""
