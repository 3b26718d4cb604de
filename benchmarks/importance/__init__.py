"""Does `result.importance()` rank the variables rightly, and do the intervals hold the truth?"""
