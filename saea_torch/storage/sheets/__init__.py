"""Tables as people save them: CSV and xlsx files, read without guessing."""
