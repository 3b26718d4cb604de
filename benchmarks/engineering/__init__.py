"""Conditional variables, the errors of a fit, a circuit without hand scaling, and long sheets."""
