"""Does each method behave as its paper says?"""
