"""dicali in Lightning: the three callbacks, and the regression and hybrid-loss modules.

The ``callback`` finds each batch's values with ``reading``, and hands them to ``epoch``, which
fits and scores a map when the epoch ends. ``provenance`` ties that map to the model's weights,
``spawning`` brings it back from worker processes, and ``export`` turns it into a layer.
``hybrid`` adds a term to a module's loss, and ``feedback`` corrects the states of its rollout.
"""
