"""Fair, resumable comparisons of hybrid-loss training and post-hoc calibration.

A ``task`` is a model and its ``data``. Its ``rehearsal`` takes a few steps, to refuse bad input and
for ``locating`` the predictions, which are checked against the module's ``own_loss``. ``trials``
then trains each model, perhaps on ``workers``, and scores the ``methods`` that use it. ``choices``
picks weights and a recommendation with no test label, the ``answer`` judges them with
``intervals``, and ``findings`` lays out the report, which the ``workspace`` writes.
"""
