"""The settings of ``dicali compare emulator``. The defaults are a small profile."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import pydantic
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from dicali.comparison.settings import Distinct, Settings, method_of

#: What each row of the comparison does.
METHODS = {
    "raw": "trained on the MSE of one step",
    "clipping": "raw, with each value held within the training data's range",
    "noise": "trained with white noise on its inputs",
    "unrolled": "trained on the MSE of several steps in a row",
    "hybrid_ksd": "trained with the KSD of the values of free-running states",
    "hybrid_mmd": "trained with the MMD between free-running and true states, as in DySLIM",
    "hybrid_wasserstein": "trained with the 2-WD² of the values of free-running states",
    "hybrid_spectrum": "trained with SpectrumLoss on free-running states",
    "ksd_online": "raw, with the whole ensemble calibrated by the paper's method as it runs",
    "guard": "raw, with ClimateGuard and its defaults",
    "guard_unstructured": "the same, with the points shuffled and grid='unstructured'",
}
#: Where pyqg's small profile differs from that of Kuramoto–Sivashinsky.
_QG_DEFAULTS = {
    "snapshots": 600,
    "batch_size": 4,
    "width": 16,
    "training_steps": 1200,
    "tuning_steps": 60,
    "members": 4,
    "steps": 200,
    "validation_steps": 50,
    "hybrid_weights": [3],
}


class EmulatorStudy(Settings):
    #: Kuramoto–Sivashinsky on 64 points, or pyqg's eddy regime at 64², coarsened to 32². For
    #: "record", see ``RecordStudy``.
    system: Literal["ks", "qg"] = "ks"
    #: In the run that trains and validates. Another run, half as long, tests.
    snapshots: int = pydantic.Field(12_000, ge=300)
    methods: Distinct[Annotated[str, method_of(METHODS)]] = list(METHODS)
    #: One network is trained from each.
    seeds: Distinct[NonNegativeInt] = [0]
    width: PositiveInt = 32
    batch_size: PositiveInt = 32
    #: Every method starts from a network that had this many steps on the MSE of one step...
    training_steps: PositiveInt = 4000
    #: ...and takes this many more in its own way. So does raw.
    tuning_steps: PositiveInt = 250
    #: The candidates, among which validation rollouts of the first network choose.
    hybrid_weights: Distinct[PositiveFloat] = [0.001, 0.03]
    noise_levels: Distinct[PositiveFloat] = [0.01, 0.05]
    unrolled_steps: PositiveInt = 4
    #: A hybrid's term is on states that the network has reached in up to this many steps.
    free_steps: PositiveInt = 20
    calibrate_every: PositiveInt = 10
    members: PositiveInt = 16
    steps: int = pydantic.Field(1000, ge=24)
    validation_steps: int = pydantic.Field(400, ge=24)
    #: Where pyqg's runs are kept. It does not change the result.
    cache: str | None = pydantic.Field(None, exclude=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _defaults_of_the_system(cls, given: Any) -> Any:
        is_qg = isinstance(given, Mapping) and given.get("system") == "qg"
        return _QG_DEFAULTS | dict(given) if is_qg else given
