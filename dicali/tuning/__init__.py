"""Let labelled validation data choose a calibration.

``recipe`` is the family of maps, and ``folds`` fits its three coefficients by cross-validation,
on pairs that ``sorted_column`` sorts once.
``choice`` keeps what was learnt and weighs it against the knowledge. ``tune`` is the entry point.
"""
