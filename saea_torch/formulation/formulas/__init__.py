"""Outputs that are computed from others: their text, their values, and their tensor form."""
