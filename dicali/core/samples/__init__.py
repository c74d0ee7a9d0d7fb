"""Samples as the core sees them: arrays, groups, weights, pools and quantiles."""
