"""Comparing methods on problems, over seeds."""
