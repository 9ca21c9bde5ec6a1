"""Results and the live screen in a terminal."""
