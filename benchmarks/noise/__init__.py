"""Does the default see through noise, and report honestly?"""
