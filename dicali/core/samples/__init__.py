"""Many samples at once, as arrays with one row for each group.

``grouped`` brings each group's values together and sorts them. A ``pool`` answers questions about
the sorted groups, over all ``processes``, with their weights read as ``repeats``. ``knots`` reduces
a pool to what the algorithm needs, and a ``digest`` summarises values that are too many to keep.
"""
