"""Is every evaluation safe, and what do workers gain and cost?"""
