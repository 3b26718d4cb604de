"""What the benchmarks share: commits, stored runs, and tables."""
