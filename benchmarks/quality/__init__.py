"""How good a design does the default find, beside other optimisers?"""
