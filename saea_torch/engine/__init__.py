"""The one driver of every method: scaling, budget, duplicates, failures, stopping, storage."""
