"""The sketchwatch service. Its public surface is the command line, not these modules."""
