"""Distribution terms for a training loss, which stay on their tensor's device.

``modules`` has what users call. ``measuring`` sorts a batch into its groups, and has ``kernels`` or
``transport`` give each group's discrepancy and its gradient.
"""

from dicali.losses.modules import DISCREPANCIES, DistributionLoss, KSDLoss, MMDLoss, WassersteinLoss

__all__ = ["DISCREPANCIES", "DistributionLoss", "KSDLoss", "MMDLoss", "WassersteinLoss"]
