"""How many simulations does it save to model every figure, and what does that cost?"""
