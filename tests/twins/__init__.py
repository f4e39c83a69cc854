"""Slow, literal versions of our estimators, which follow docs/method.md step by step.

They use its symbols and step numbers, hold every row in a dense array, and import nothing from
labelshift. A name that ends in 1 is of the source, and one that ends in 0 of the target. Each
column of u is one function of the outcome.
"""
