"""dicali in Lightning: the callback, and the regression and hybrid-loss modules.

The ``callback`` finds each batch's values with ``reading``, and hands them to ``epoch``, which
fits and scores a map when the epoch ends. ``provenance`` ties that map to the model's weights,
``spawning`` brings it back from worker processes, and ``export`` turns it into a layer.
"""
