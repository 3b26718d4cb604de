"""Evolutionary operators: pure functions on populations (p, d) in the unit cube."""
