"""Where a module's values are.

``steps`` stands in for a step, and records what a submodule returns. ``batches`` picks out the
predictions, targets, groups and weights, ``axes`` lays them against each other, and ``units``
unscales them. ``outputs`` puts calibrated values back.
"""
