"""What does a coarse model gain, and what does one that misleads cost?"""
