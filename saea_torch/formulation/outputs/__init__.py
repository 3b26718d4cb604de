"""The outputs: what is wanted of each, and reading them from what the function returns."""
