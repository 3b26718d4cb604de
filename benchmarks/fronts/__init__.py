"""How good a front does the default find in hundreds of evaluations?"""
