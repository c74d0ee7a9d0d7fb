"""Calibrate a model's predictions toward a known distribution.

Names load on first use, so ``import dicali`` costs nothing, and Lightning, xarray and the rest
are imported only by the names that need them.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from dicali.support.moved import MovedModules
from dicali.support.pickles import trust_in_torch
from dicali.version import __version__ as __version__

sys.meta_path.insert(0, MovedModules())
trust_in_torch()

_HOMES = {
    "Calibration": "core.calibrate",
    "CalibrationMap": "core.map",
    "CalibrationWarning": "support.warning",
    "ClimateGuard": "fields.guard",
    "ErrorModel": "forecast.errors",
    "FeedbackCallback": "training.feedback",
    "FieldCalibrator": "fields.calibrator",
    "HybridLossCallback": "training.hybrid.callback",
    "HybridLossModule": "training.modules",
    "KSDCalibrationCallback": "training.callback",
    "KSDLayer": "layer",
    "KSDLoss": "losses",
    "KernelSteinDiscrepancy": "metrics",
    "Knowledge": "core.knowledge.distribution",
    "LDSDataModule": "testbeds.lds.data",
    "MMDLoss": "losses",
    "Options": "core.options",
    "PCO2DataModule": "testbeds.pco2.data",
    "QGDataModule": "testbeds.qg.data",
    "RegressionModule": "training.modules",
    "SpectrumLoss": "fields.spectrum",
    "SquaredWasserstein": "metrics",
    "WassersteinLoss": "losses",
    "XarrayMap": "xarray.map",
    "calibrate": "core.calibrate",
    "calibrate_joint": "joint.calibrate",
    "calibrate_xarray": "xarray.calibrate",
    "compare": "comparison.compare",
    "denoise": "forecast.denoise",
    "estimate_skill": "core.discrepancy.scores",
    "frontier": "report.tradeoff",
    "ksd": "core.discrepancy.differentiable",
    "ksd_test": "core.discrepancy.goodness",
    "squared_wasserstein": "core.discrepancy.differentiable",
    "tune": "tuning.tune",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from dicali.comparison.compare import compare as compare
    from dicali.core.calibrate import Calibration as Calibration
    from dicali.core.calibrate import calibrate as calibrate
    from dicali.core.discrepancy.differentiable import ksd as ksd
    from dicali.core.discrepancy.differentiable import squared_wasserstein as squared_wasserstein
    from dicali.core.discrepancy.goodness import ksd_test as ksd_test
    from dicali.core.discrepancy.scores import estimate_skill as estimate_skill
    from dicali.core.knowledge.distribution import Knowledge as Knowledge
    from dicali.core.map import CalibrationMap as CalibrationMap
    from dicali.core.options import Options as Options
    from dicali.fields.calibrator import FieldCalibrator as FieldCalibrator
    from dicali.fields.guard import ClimateGuard as ClimateGuard
    from dicali.fields.spectrum import SpectrumLoss as SpectrumLoss
    from dicali.forecast.denoise import denoise as denoise
    from dicali.forecast.errors import ErrorModel as ErrorModel
    from dicali.joint.calibrate import calibrate_joint as calibrate_joint
    from dicali.layer import KSDLayer as KSDLayer
    from dicali.losses import KSDLoss as KSDLoss
    from dicali.losses import MMDLoss as MMDLoss
    from dicali.losses import WassersteinLoss as WassersteinLoss
    from dicali.metrics import KernelSteinDiscrepancy as KernelSteinDiscrepancy
    from dicali.metrics import SquaredWasserstein as SquaredWasserstein
    from dicali.report.tradeoff import frontier as frontier
    from dicali.support.warning import CalibrationWarning as CalibrationWarning
    from dicali.testbeds.lds.data import LDSDataModule as LDSDataModule
    from dicali.testbeds.pco2.data import PCO2DataModule as PCO2DataModule
    from dicali.testbeds.qg.data import QGDataModule as QGDataModule
    from dicali.training.callback import KSDCalibrationCallback as KSDCalibrationCallback
    from dicali.training.feedback import FeedbackCallback as FeedbackCallback
    from dicali.training.hybrid.callback import HybridLossCallback as HybridLossCallback
    from dicali.training.modules import HybridLossModule as HybridLossModule
    from dicali.training.modules import RegressionModule as RegressionModule
    from dicali.tuning.tune import tune as tune
    from dicali.xarray.calibrate import calibrate_xarray as calibrate_xarray
    from dicali.xarray.map import XarrayMap as XarrayMap
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'dicali' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"dicali.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
