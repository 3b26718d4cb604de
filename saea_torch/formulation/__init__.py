"""What the user asks: the variables, the outputs and the cheap constraints. No torch here."""
