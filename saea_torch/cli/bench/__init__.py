"""Timing the local step and whole runs, for `saea-torch bench` and for benchmarks/speed.py."""
