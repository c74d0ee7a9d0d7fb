"""The study of learned emulators in long rollouts.

``systems`` simulates the truth. ``training`` fits a ``network`` to it, and then fine-tunes that in
each way of training. ``rollouts`` runs a network with or without a correction and scores it,
``study`` does so for every method and seed, and ``findings`` makes the report.
"""
