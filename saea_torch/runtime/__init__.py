"""Calling the objective, and keeping its results on disk. Nothing here imports torch."""
