"""Surface-ocean pCO2 from sparse ship tracks, by SOM-FFN.

``observations`` reads a table, ``large_ensemble`` a testbed folder, and ``ocean`` simulates one.
``gridded`` samples the last two, and all become ``records``, which ``data`` serves to ``somffn``.
Scaling and climatologies come from the training years. Each group's knowledge is a mixture of five
Gaussians, and one with under 30 samples borrows from the nearest months.
"""
