"""From what a user passes to plain arrays.

``arrays`` and ``tensors`` convert the values, ``alignment`` lays groups, weights and targets out
against them, and ``fill`` looks for missing values that were left in as numbers.
"""
