"""The accuracy and speed of finding duplicate pages."""
