"""A simulator that is another program: its input files, its run, and what it prints."""
