"""How the default does on problems that it was not tuned on."""
