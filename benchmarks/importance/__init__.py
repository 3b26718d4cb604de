"""Does `result.importance()` rank the variables correctly?"""
