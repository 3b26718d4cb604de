"""Constraints that need no simulation, and moving points to where they hold."""
