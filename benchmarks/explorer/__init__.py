"""The explorer's accuracy, speed and size."""
