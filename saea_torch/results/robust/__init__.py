"""What follows from a run with cases or scatter: its answer and its yield."""
