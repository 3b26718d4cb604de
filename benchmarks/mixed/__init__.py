"""Does the default cope with choices, catalogues and equalities?"""
