"""What is kept on disk: the run file, sheets, and numbers as text. Nothing here imports torch."""
