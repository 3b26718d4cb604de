"""Does the default win on real applications, and from a good design?"""
