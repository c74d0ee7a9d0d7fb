"""How far a sample is from a distribution.

``series`` and ``boxes`` sum the Stein kernel in linear time, and ``stein`` makes the KSD of that.
``wasserstein`` compares quantiles. ``differentiable`` offers both as tensors, ``goodness`` is the
test of fit, and ``scores`` measures predictions against labels.
"""
