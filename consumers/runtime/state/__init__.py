"""The merge stage's state: write-once facts and checkpoints in RocksDB."""
