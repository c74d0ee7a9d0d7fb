"""One run of a Trainer's validation, test or predict loop, from its first batch to its results."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from dicali.core.calibrate import Calibration
from dicali.core.curves import Curves
from dicali.core.knowledge.sources import KnowledgeTable
from dicali.core.map import CalibrationMap
from dicali.core.options import Options
from dicali.core.samples.processes import Processes
from dicali.forecast.tuning import Tuning
from dicali.support.threads import in_parallel
from dicali.support.warning import warn
from dicali.training.checks import warn_of_fills, warn_of_other_units
from dicali.training.epoch.collecting import DIGEST_MEMORY, Channel, Epoch, Reading
from dicali.training.epoch.densities import Densities
from dicali.training.epoch.harm import harm_done
from dicali.training.epoch.scoring import Scoring
from dicali.training.epoch.tuned import Goal, Tunings, blend_leads, tune_leads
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
    #: By lead, from a validation epoch that has an objective.
    tunings: dict[int, Tuning] = field(default_factory=dict)
    #: What to tell the user, if calibration made the scores worse.
    harm: str | None = None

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
    knowledge: Mapping[Channel, KnowledgeTable | None]
    options: Options
    memory_limit: int
    loaders: list[Any]
    processes: Processes
    #: The map of each channel, or None to fit them to this very epoch.
    maps: Mapping[Channel, CalibrationMap] | None
    #: The outputs are kept whole by Lightning, and every value must be written back into them.
    returned: bool = False
    #: With a goal, validation tunes, and the other stages use the ``tunings`` that it gave.
    goal: Goal | None = None
    tunings: Tunings | None = None
    epochs: dict[int, Epoch] = field(default_factory=dict)
    _warned_of_memory: bool = False

    @property
    def tunes(self) -> bool:
        return self.goal is not None and self.stage == "val"

    def loader(self, index: int) -> Any:
        return self.loaders[index] if index < len(self.loaders) else None

    def epoch(self, loader: int) -> Epoch:
        if loader not in self.epochs:
            ordered = self.maps is None and self.options.needs_order
            own = self.loader(loader)
            self.epochs[loader] = Epoch(
                self.reader, [*self.knowledge], own, self.processes, ordered
            )
            if self.tunes:
                self.epochs[loader].keep_pairs(self.memory_limit)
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
            stages = [
                "raw",
                *(["normalized"] if self.maps is None and not self.goal else []),
                "calibrated",
            ]
            names = ["mse", "w2sq", "ksd"][
                0 if has_targets else 1 : 3 if self.knowledge[channel] else 2
            ]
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
        if scoring.knowledge:
            warn_of_other_units(scoring.pools.target, scoring.knowledge, f"target{of}")
        outcome, held_out, trusts = ChannelResult(unpredicted=unpredicted), {}, []  # type: ignore[var-annotated]
        if self.maps is not None:
            if (fitted := self.maps.get(channel)) is not None:
                scoring.apply(fitted)
        elif self.goal is None:
            fitted = scoring.fit(self.options)
        elif variable.pairs is not None:
            pairs = variable.pairs.gather(scoring.rows, self.processes)
            outcome.tunings, held_out = tune_leads(
                scoring, pairs, self.goal.objective, self.options.bandwidth, of
            )
            fitted = scoring.adopt(
                Curves.join([each.choice.curves for each in outcome.tunings.values()])
            )
        else:
            own = {
                lead: each for (name, lead), each in (self.tunings or {}).items() if name == channel
            }
            curves, trusts = blend_leads(scoring, own, self.goal.trust)
            fitted = scoring.adopt(curves)

        if self.stage != "predict":
            by_lead = scoring.scores(self.options.bandwidth)
            outcome.scores = {lead: each | held_out.get(lead, {}) for lead, each in by_lead.items()}
            outcome.densities = scoring.densities() if draw else None
            how = self.maps is not None or self.tunes, self.goal is not None
            outcome.harm = harm_done(outcome.metrics, scoring, f"the {self.stage} scores{of}", *how)
        if fitted is not None:
            outcome.result = scoring.result(fitted)
            if trusts:
                vars(outcome.result)["trust"] = trusts if epoch.lead_axes else trusts[0]
        return outcome
