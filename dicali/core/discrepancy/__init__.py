"""How far a sample is from a distribution: Stein sums, Wasserstein and the fit test."""
