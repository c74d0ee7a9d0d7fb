"""The method alone: arrays in, arrays out.

``calibrate`` reads the ``inputs``, and sorts each group's values into a pool (``samples``).
``group`` reduces the pool to a few knots for each group, and ``algorithm`` moves the knots toward
the ``knowledge``. The curves through the results are the ``map``.
"""
