"""The ways to run a coarse model that the study compares."""

from dataclasses import dataclass

from numpy.typing import NDArray

from dicali.losses import DISCREPANCIES
from dicali.testbeds.qg.driver import PyqgModel, require_pyqg


@dataclass(frozen=True)
class QGMethod:
    """A closure and a calibrator, either of which may be absent."""

    #: "fcnn", a backscatter, or the discrepancy in the loss of a hybrid FCNN.
    closure: str | None = None
    calibrator: str | None = None
    #: False calibrates the output alone, and leaves the running model as it is.
    feedback: bool = True

    @property
    def is_hybrid(self) -> bool:
        return self.closure in DISCREPANCIES


METHODS = {
    "low_res": QGMethod(),
    "backscatter": QGMethod("backscatter"),
    "backscatter_tuned": QGMethod("backscatter_tuned"),
    "normalized": QGMethod(calibrator="normalized"),
    "ksd": QGMethod(calibrator="ksd"),
    "ksd_output": QGMethod(calibrator="ksd", feedback=False),
    "band": QGMethod(calibrator="band"),
    "band_output": QGMethod(calibrator="band", feedback=False),
    "band_ksd": QGMethod(calibrator="band_ksd"),
    "fcnn": QGMethod("fcnn"),
    "fcnn_ksd": QGMethod("fcnn", "ksd"),
    "fcnn_band": QGMethod("fcnn", "band"),
}
for _name in DISCREPANCIES:
    METHODS[f"hybrid_{_name}"] = QGMethod(_name)
    METHODS[f"hybrid_{_name}_calibrated"] = QGMethod(_name, "ksd")

#: The Smagorinsky and backscatter constants that the package pyqg_generative has for each regime.
TUNED_BACKSCATTER = {"eddy": (0.007**0.5, 1.2), "jet": (0.005**0.5, 0.8)}


@dataclass(frozen=True)
class Backscatter:
    """pyqg's ``BackscatterBiharmonic``, a closure that needs no data, in a form that is cached."""

    #: Its arguments. With none, it has pyqg's defaults.
    constants: tuple[float, ...] = ()

    @property
    def fingerprint(self) -> str:
        return repr(self)

    def __call__(self, model: PyqgModel) -> NDArray:
        return require_pyqg().BackscatterBiharmonic(*self.constants)(model)
