"""The one engine of every method: budget, duplicates, failures, stopping. Start at `loop.py`."""
