"""`saea-torch bench`: checking the kernels, and timing the local step and whole runs."""
