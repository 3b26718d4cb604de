"""Calling the objective: here, on workers, or in a queue. Nothing here imports torch."""
