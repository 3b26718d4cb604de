"""The surrogate of a run that users get, which the importance and the slices also rest on."""
