"""What is done to the values of a block of cells.

``cellwise`` fits a ``transfer`` for each cell and group, and applies it. ``seasons`` adds a moving
window, ``trends`` keeps the model's change, and ``dependence`` reorders several variables.
"""
