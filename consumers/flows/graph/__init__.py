"""The `sparsifier` kind for flows: who talks to whom in each window."""
