"""What is done to the values of a block of cells.

``fitting`` gives each cell and group a ``transfer``, and ``applying`` runs saved ones. ``members``
says which values each map has, which ``seasons`` widens to a moving window. ``trends`` keeps the
model's change, and ``dependence`` reorders several variables. ``pairs`` fits the transfers of
forecasts from their observations, and ``outcome`` sums up how the result came out.
"""
