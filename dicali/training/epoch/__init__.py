"""One epoch of validation, test or predict.

``interception`` passes each batch to ``collecting``, which parts it by channel. ``pooling`` holds
the values, or summarises them past the memory limit. When the epoch ends, ``evaluation`` has
``scoring`` fit and score each channel and lead. ``predictions`` writes the results into predict's
outputs.
"""
