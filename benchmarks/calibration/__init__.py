"""How fast does the default fit a model to data?"""
