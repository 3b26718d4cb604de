"""How does the default do with constraints, equalities and integers?"""
