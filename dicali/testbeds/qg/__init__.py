"""Two-layer quasi-geostrophic turbulence, simulated with pyqg."""
