"""What every other part uses: compiling, threads, argument checks, warnings and saved files.

Nothing here knows of calibration. ``moved`` and ``pickles`` keep the pickles and checkpoints of
earlier releases loading.
"""
