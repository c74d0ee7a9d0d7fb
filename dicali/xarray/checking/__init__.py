"""Set the predictions and their reference side by side, before anything is fitted.

Two files can each be read correctly, and yet not describe the same thing. A calibration would take
the difference for bias. ``samples`` reads a little of each, and ``check`` hands that to the tests
for each fault: ``codes`` and ``quantities`` look at the values, ``years`` and ``cycles`` at the
dates. Each test gives a warning or None.
"""
