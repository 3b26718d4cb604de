"""What lets the runs of `minimize_many` share calls of the function, and tensor work."""
