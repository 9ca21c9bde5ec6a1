"""Alert rules over windowed monitors."""
