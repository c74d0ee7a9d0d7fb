"""One run of a Trainer's validation, test or predict loop, from its first batch to its results."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from dicali.core.calibrate import Calibration
from dicali.core.knowledge.sources import KnowledgeTable
from dicali.core.map import CalibrationMap
from dicali.core.options import Options
from dicali.core.samples.processes import Processes
from dicali.support.threads import in_parallel
from dicali.support.warning import warn
from dicali.training.checks import warn_of_fills, warn_of_other_units
from dicali.training.epoch.collecting import DIGEST_MEMORY, Channel, Epoch, Reading
from dicali.training.epoch.densities import Densities
from dicali.training.epoch.scoring import Scoring
from dicali.training.reading.reader import Reader


@dataclass
class ChannelResult:
    """What one channel of one loader gave. A spoilt epoch has only its scores, which are NaN."""

    #: By lead. Without leads the one key is 0.
    scores: dict[int, dict[str, float]] = field(default_factory=dict)
    #: How many targets have no prediction.
    unpredicted: int = 0
    result: Calibration | None = None
    densities: Densities | None = None

    @property
    def metrics(self) -> dict[str, float]:
        """What is logged: each score's mean over the leads that have one."""
        found = {"nan_preds": float(self.unpredicted)} if self.unpredicted else {}
        for key in next(iter(self.scores.values()), {}):
            known = [each[key] for each in self.scores.values() if not math.isnan(each[key])]
            found[key] = math.fsum(known) / len(known) if known else math.nan
        return found


@dataclass
class Evaluation:
    #: "val", "test" or "predict".
    stage: str
    reader: Reader
    knowledge: Mapping[Channel, KnowledgeTable]
    options: Options
    memory_limit: int
    loaders: list[Any]
    processes: Processes
    #: The map of each channel, or None to fit them to this very epoch.
    maps: Mapping[Channel, CalibrationMap] | None
    #: The outputs are kept whole by Lightning, and every value must be written back into them.
    returned: bool = False
    epochs: dict[int, Epoch] = field(default_factory=dict)
    _warned_of_memory: bool = False

    def loader(self, index: int) -> Any:
        return self.loaders[index] if index < len(self.loaders) else None

    def epoch(self, loader: int) -> Epoch:
        if loader not in self.epochs:
            ordered = self.maps is None and self.options.needs_order
            own = self.loader(loader)
            self.epochs[loader] = Epoch(
                self.reader, [*self.knowledge], own, self.processes, ordered
            )
        return self.epochs[loader]

    def add(self, loader: int, reading: Reading) -> None:
        self.epoch(loader).add(reading)
        held, epochs = sum(epoch.nbytes for epoch in self.epochs.values()), self.epochs.values()
        if held <= self.memory_limit:
            return
        needed = sum(epoch.streaming_threshold(self.memory_limit) for epoch in epochs)
        if not self.returned and held > needed:
            for epoch in epochs:
                epoch.stream(self.memory_limit)
        elif not self.returned and held > 2 * DIGEST_MEMORY and not self._warned_of_memory:
            self._warned_of_memory = True
            warn(
                f"The epoch has passed memory_limit, but has so many groups that up to "
                f"{needed / 1e6:,.0f} MB is held, since a summary of less would take more memory. "
                "Use fewer groups or channels."
            )
        elif self.returned and not self._warned_of_memory:
            self._warned_of_memory = True
            warn(
                'predict has passed memory_limit, but refit="always" must keep every value to '
                'return it calibrated. For constant memory use refit="validation" or "never", '
                "with a prediction writer and return_predictions=False."
            )

    def finish(self, draw: bool) -> dict[int, dict[Channel, ChannelResult]]:
        """Calibrate and score each loader's epoch. All processes must call this."""
        outcomes = {}
        for loader in sorted(set().union(*self.processes.gather(set(self.epochs)))):
            epoch = self.epoch(loader)
            epoch.settle()
            streamed = any(variable.streamed for variable in epoch.variables.values())
            if any(self.processes.gather(streamed)):
                epoch.stream(self.memory_limit)
                if epoch.ordered:
                    warn(
                        "The epoch passed memory_limit, so its effective size was estimated piece "
                        'by piece, which can overstate it and so strength="auto". Give '
                        "effective_size, or raise memory_limit."
                    )
            # Processes must take the channels in one order, and many groups have threads already.
            alone = self.processes.size == 1 and len(epoch.numbers) < 64
            work, names = partial(self._outcome, epoch, draw=draw), list(self.knowledge)
            found = in_parallel(work, names, at_most=len(names) // 4 if alone else 1)
            outcomes[loader] = dict(zip(names, found, strict=True))
            del self.epochs[loader]
        return outcomes

    def _outcome(self, epoch: Epoch, channel: Channel, draw: bool) -> ChannelResult:
        variable, of = epoch.variables.pop(channel), "" if channel is None else f" of {channel}"
        local = [variable.infinite, variable.unpredicted, variable.present.sum(), epoch.has_targets]
        infinite, unpredicted, groups, has_targets = self.processes.sum(np.array(local)).tolist()
        if infinite or not groups:
            fault = (
                f"{infinite} infinite value(s)" if infinite else "no predictions that are not NaN"
            )
            if self.stage != "val":
                remedy = (
                    "Replace them with NaN, which is ignored" if infinite else "Check the model"
                )
                raise ValueError(f"The {self.stage} epoch{of} has {fault}. {remedy}.")
            warn(f"The validation epoch{of} has {fault}, so its scores are NaN and it has no map.")
            stages = ["raw", *(["normalized"] if self.maps is None else []), "calibrated"]
            names = ["mse", "w2sq", "ksd"][0 if has_targets else 1 :]
            scores = {f"{stage}/{name}": math.nan for stage in stages for name in names}
            return ChannelResult({0: scores}, unpredicted)
        if unpredicted:
            warn(
                f"{unpredicted} predictions{of} are NaN where there is a target. They are left "
                "out of the scores, which flatters the model, and are logged as nan_preds. If "
                "they are masked on purpose, set those targets to NaN too."
            )

        scoring = Scoring(epoch, variable, self.knowledge[channel], self.processes)
        if not scoring.pools.preds.counts.any():
            raise ValueError(f"weights is zero for every prediction{of}. Give some a positive one.")
        warn_of_fills(scoring.pools.preds, f"preds{of}")
        warn_of_fills(scoring.pools.target, f"target{of}")
        warn_of_other_units(scoring.pools.target, scoring.knowledge, f"target{of}")
        fitted = scoring.fit(self.options) if self.maps is None else self.maps.get(channel)
        if fitted is not None and self.maps is not None:
            scoring.apply(fitted)
        outcome = ChannelResult(unpredicted=unpredicted)
        if self.stage != "predict":
            outcome.scores = scoring.scores(self.options.bandwidth)
            outcome.densities = scoring.densities() if draw else None
        outcome.result = None if fitted is None else scoring.result(fitted)
        return outcome
