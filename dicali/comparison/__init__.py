"""Fair, resumable comparisons of hybrid-loss training and post-hoc calibration."""
