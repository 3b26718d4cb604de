"""Numbers and files, as people and other programs write them."""
