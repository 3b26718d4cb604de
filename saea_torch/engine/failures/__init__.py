"""Telling failed designs from a simulator that is down, and from a mistake in the set-up."""
