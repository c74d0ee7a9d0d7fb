"""Calibrate the state of a running simulation, by its values or by its scales."""

# Pickles of earlier releases name the class by this path.
from dicali.fields.calibrator import FieldCalibrator as FieldCalibrator
