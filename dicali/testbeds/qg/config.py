"""The settings of ``dicali compare qg``. The defaults are a small profile."""

from typing import Annotated, Literal, Self

import pydantic
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from dicali.comparison.settings import CalibrationOptions, Distinct, Settings, method_of
from dicali.core.options import Options
from dicali.testbeds.qg.coarsening import Operator, Target
from dicali.testbeds.qg.fcnn import Input
from dicali.testbeds.qg.methods import METHODS

OnlineMethod = Annotated[str, method_of(METHODS)]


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
    #: Of the starting weights and the batches' order, which every network of a study shares.
    seed: NonNegativeInt = 0
    #: Give the fcnn methods a hybrid loss too. The hybrid methods set these two themselves.
    discrepancy: Literal["ksd", "wasserstein", "mmd"] | None = None
    weight: PositiveFloat = 0.1


class BandSettings(Settings):
    width: PositiveFloat = 2
    #: None stops at the ring that holds the coarse model's filter cut-off: 22 at 64².
    max_wavenumber: PositiveFloat | None = None
    #: Give the bands a knowledge of their own, coarsened otherwise than the other methods'.
    operator: Operator | None = None


class QGStudy(Settings):
    regime: Literal["eddy", "jet"] = "eddy"
    nx: PositiveInt = 96
    coarse_nx: PositiveInt = 48
    #: The sharp filter keeps the fine runs' energy up to the cut-off; the others damp it.
    operator: Operator = "gcm"
    #: None is 31,000 hours for the eddy regime and 87,000 for the jet.
    spinup_hours: NonNegativeInt | None = None
    n_snapshots: int = pydantic.Field(21, ge=3)
    snapshot_hours: PositiveInt = 1000
    #: High-resolution runs to score against. One more gives the knowledge and trains the FCNN.
    references: PositiveInt = 1
    #: Runs of each method, and high-resolution runs in the ceiling.
    members: PositiveInt = 2
    calibrate_every: PositiveInt = 1000
    methods: Distinct[OnlineMethod] = [
        "low_res",
        "backscatter",
        "backscatter_tuned",
        "normalized",
        "ksd",
        "band",
        "band_output",
        "fcnn",
        "fcnn_ksd",
        "hybrid_ksd",
    ]
    hybrid_weights: Distinct[PositiveFloat] = [1.0]
    network: NetworkSettings = NetworkSettings()
    band: BandSettings = BandSettings()
    options: CalibrationOptions = Options()
    #: These two change where and how fast the work is done, not its result.
    cache: str | None = pydantic.Field(None, exclude=True)
    processes: PositiveInt | None = pydantic.Field(None, exclude=True)

    @pydantic.model_validator(mode="after")
    def _coherent(self) -> Self:
        if "low_res" not in self.methods:
            raise ValueError("methods lacks low_res, which the scores are relative to. Add it.")
        if self.members > self.n_snapshots:
            raise ValueError("Each member starts from its own snapshot. Use fewer members.")
        return self
