"""Alert rules over windowed monitors, and their delivery to Alertmanager."""
