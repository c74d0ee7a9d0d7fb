"""Calibrate several variables together.

``calibrate`` gives each variable its own distribution, and ``reordering`` then changes the order
of the values so that the variables depend on each other as the reference's do.
"""

# Pickles of earlier releases name these by this path.
from dicali.joint.calibrate import JointCalibration as JointCalibration
from dicali.joint.calibrate import JointMap as JointMap
from dicali.joint.calibrate import calibrate_joint as calibrate_joint
