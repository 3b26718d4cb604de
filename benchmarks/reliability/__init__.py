"""Does a kill lose an evaluation, and are workers kept busy?"""
