"""Lightning: the callback, and the regression and hybrid-loss modules."""
