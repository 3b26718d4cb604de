"""One search to a file."""
