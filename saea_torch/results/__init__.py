"""What happened in a run, and what can be learnt from it."""
