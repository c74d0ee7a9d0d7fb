"""Surface-ocean pCO2 from sparse ship tracks, by SOM-FFN."""
