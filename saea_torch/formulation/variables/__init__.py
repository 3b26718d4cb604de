"""The variables: their kinds, the space that they span, and points in it."""
