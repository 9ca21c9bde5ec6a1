"""What the benchmarks share: a broker, measured runs, and the programs that are compared."""
