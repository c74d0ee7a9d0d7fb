"""The settings of ``dicali compare qg``. The defaults are a small profile."""

from typing import Any, Literal

import pydantic
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from dicali.comparison.settings import CalibrationOptions, Distinct, Settings
from dicali.core.options import Options
from dicali.testbeds.qg.coarsening import Operator, Target
from dicali.testbeds.qg.fcnn import Input

OnlineMethod = Literal[
    "low_res", "normalized", "ksd", "band", "band_ksd", "fcnn", "fcnn_ksd", "fcnn_band"
]


class NetworkSettings(Settings):
    inputs: Distinct[Input] = ["q", "velocity"]
    #: On the small profile's few snapshots, a network of "q_forcing" learns little and blows up.
    target: Target = "q_flux"
    #: Multiplies the paper's numbers of channels.
    width: PositiveFloat = 0.25
    #: Online, the network is evaluated once in this many steps.
    every: PositiveInt = 12
    epochs: PositiveInt = 60
    batch_size: PositiveInt = 4
    lr: PositiveFloat = 1e-3
    #: Add a distribution term on the predicted target to the loss.
    discrepancy: Literal["ksd", "wasserstein", "mmd"] | None = None
    weight: PositiveFloat = 0.1


class BandSettings(Settings):
    width: PositiveFloat = 2
    #: None stops at the ring that holds the coarse model's filter cut-off: 22 at 64².
    max_wavenumber: PositiveFloat | None = None
    #: The sharp filter keeps the reference's energy up to the cut-off; the others damp it.
    operator: Operator = "sharp"


class QGStudy(Settings):
    regime: Literal["eddy", "jet"] = "eddy"
    nx: PositiveInt = 96
    coarse_nx: PositiveInt = 48
    operator: Operator = "gcm"
    #: None is 31,000 hours for the eddy regime and 87,000 for the jet.
    spinup_hours: NonNegativeInt | None = None
    n_snapshots: int = pydantic.Field(21, ge=3)
    snapshot_hours: PositiveInt = 1000
    #: High-resolution runs to score against. One more gives the knowledge and trains the FCNN.
    references: PositiveInt = 1
    members: PositiveInt = 2
    calibrate_every: PositiveInt = 1000
    methods: Distinct[OnlineMethod] = ["low_res", "normalized", "ksd", "band", "fcnn", "fcnn_ksd"]
    network: NetworkSettings = NetworkSettings()
    band: BandSettings = BandSettings()
    options: CalibrationOptions = Options()
    #: These two change where and how fast the work is done, not its result.
    cache: str | None = pydantic.Field(None, exclude=True)
    processes: PositiveInt | None = pydantic.Field(None, exclude=True)

    @pydantic.model_validator(mode="after")
    def _coherent(self) -> Any:
        if "low_res" not in self.methods:
            raise ValueError("methods lacks low_res, which the scores are relative to. Add it.")
        if self.members > self.n_snapshots:
            raise ValueError("Each member starts from its own snapshot. Use fewer members.")
        return self
