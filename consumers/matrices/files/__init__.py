"""Files of matrices, read as chunk messages in bounded memory. They raise ValueError."""
