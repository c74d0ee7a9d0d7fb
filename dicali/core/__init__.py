"""The algorithm itself: arrays in, arrays out."""
