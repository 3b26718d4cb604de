"""Does the default end where the better of its earlier releases did, in each older study?"""
