"""Work on whole fields: the states of a simulation, or of a learned emulator.

``snapshots`` reads the reference states, ``bands`` splits a state by scale, and ``climate``
measures the snapshots in those bands. ``ranges`` says how far each band's energy and each value may
go, and ``ClimateGuard`` holds a state within that. ``seasons`` gives it groups, ``step_errors`` its
weather, and ``ties`` its dry days. ``SpectrumLoss`` trains toward the same energies.
``FieldCalibrator`` gives every state the reference's statistics, whether it has left their range
or not.
"""

# Pickles of earlier releases name the class by this path.
from dicali.fields.calibrator import FieldCalibrator as FieldCalibrator
