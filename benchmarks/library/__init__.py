"""The accuracy and speed of the sketches alone, with no service."""
