"""One run of a Trainer's validation, test or predict loop, from its first batch to its results."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dicali.core.calibrate import Calibration
from dicali.core.knowledge.sources import KnowledgeTable
from dicali.core.map import CalibrationMap
from dicali.core.options import Options
from dicali.core.samples.processes import Processes
from dicali.support.aliases import Loader
from dicali.support.threads import in_parallel
from dicali.support.warning import warn
from dicali.training.checks import warn_of_fills, warn_of_other_units
from dicali.training.epoch.collecting import DIGEST_MEMORY, Channel, Epoch, Reading
from dicali.training.epoch.densities import Densities
from dicali.training.epoch.harm import harm_done
from dicali.training.epoch.scoring import Scoring
from dicali.training.epoch.tuned import Goal, Tunings, blend_leads, tune_leads
from dicali.training.reading.reader import Reader
from dicali.tuning.choice import Period
from dicali.tuning.tune import Tuning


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
    #: What to tell the user, if the predictions do not follow the validation labels.
    no_skill: str | None = None
    #: What to ask the user, if the result hangs on whether the knowledge describes the period.
    doubt: str | None = None

    @property
    def metrics(self) -> dict[str, float]:
        """What is logged: each score's mean over the leads that have one."""
        means = {"nan_preds": float(self.unpredicted)} if self.unpredicted else {}
        for key in next(iter(self.scores.values()), {}):
            known = [by_key[key] for by_key in self.scores.values() if not math.isnan(by_key[key])]
            means[key] = math.fsum(known) / len(known) if known else math.nan
        return means


@dataclass
class Evaluation:
    #: "val", "test" or "predict".
    stage: str
    reader: Reader
    knowledge: Mapping[Channel, KnowledgeTable | None]
    options: Options
    memory_limit: int
    loaders: list[Loader]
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

    def loader(self, index: int) -> Loader:
        return self.loaders[index] if index < len(self.loaders) else None

    def epoch(self, loader: int) -> Epoch:
        if loader not in self.epochs:
            ordered = self.maps is None and self.options.needs_order
            dataloader = self.loader(loader)
            channels = list(self.knowledge)
            self.epochs[loader] = Epoch(self.reader, channels, dataloader, self.processes, ordered)
            if self.tunes:
                self.epochs[loader].keep_pairs(self.memory_limit)
        return self.epochs[loader]

    def add(self, loader: int, reading: Reading) -> None:
        """Keep a batch, and summarise the epoch once that saves memory beyond the limit."""
        self.epoch(loader).add(reading)
        epochs = self.epochs.values()
        held = sum(epoch.nbytes for epoch in epochs)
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
            work = partial(self._outcome, epoch, draw=draw)
            names = list(self.knowledge)
            results = in_parallel(work, names, at_most=len(names) // 4 if alone else 1)
            outcomes[loader] = dict(zip(names, results, strict=True))
            del self.epochs[loader]
        return outcomes

    def _outcome(self, epoch: Epoch, channel: Channel, draw: bool) -> ChannelResult:
        """Calibrate and score one channel."""
        values = epoch.variables.pop(channel)
        of_channel = "" if channel is None else f" of {channel}"
        counts = [values.infinite, values.unpredicted, values.present.sum(), epoch.has_targets]
        infinite, unpredicted, n_groups, has_targets = self.processes.sum(np.array(counts)).tolist()
        outcome = ChannelResult(unpredicted=unpredicted)
        if infinite or not n_groups:
            self._report_spoilt(infinite, of_channel)
            outcome.scores = {0: dict.fromkeys(self._score_keys(channel, has_targets), math.nan)}
            return outcome
        if unpredicted:
            warn(
                f"{unpredicted} predictions{of_channel} are NaN where there is a target. They are "
                "left out of the scores, which flatters the model, and are logged as nan_preds. If "
                "they are masked on purpose, set those targets to NaN too."
            )
        scoring = Scoring(epoch, values, self.knowledge[channel], self.processes)
        _check_values(scoring, of_channel)

        held_out: dict[int, dict[str, float]] = {}
        periods: list[Period] = []
        if self.maps is not None:
            fitted = self.maps.get(channel)
            if fitted is not None:
                scoring.apply(fitted)
        elif self.goal is None:
            fitted = scoring.fit(self.options)
        elif values.pairs is not None:
            tuned = tune_leads(
                scoring,
                pairs=values.pairs.gather(scoring.rows, self.processes),
                objective=self.goal.objective,
                bandwidth=self.options.bandwidth,
                of_channel=of_channel,
            )
            outcome.tunings = tuned.tunings
            outcome.no_skill = tuned.no_skill
            held_out = tuned.scores
            fitted = scoring.adopt([tuning.choice.curves for tuning in tuned.tunings.values()])
        else:
            periods = blend_leads(scoring, self._tunings_of(channel), self.goal.trust)
            fitted = scoring.adopt([period.curves for period in periods])
            doubt = next((period.doubt for period in periods if period.doubt), None)
            outcome.doubt = doubt and doubt.replace("The result", f"The result{of_channel}", 1)

        if self.stage != "predict":
            for lead, scores in scoring.scores(self.options.bandwidth).items():
                outcome.scores[lead] = scores | held_out.get(lead, {})
            outcome.densities = scoring.densities() if draw else None
            outcome.harm = harm_done(
                outcome.metrics,
                scoring,
                where=f"the {self.stage} scores{of_channel}",
                fixed=self.maps is not None or self.tunes,
                tuned=self.goal is not None,
            )
        if fitted is not None:
            outcome.result = scoring.result(fitted)
            if periods:
                trusts = [period.trust for period in periods]
                vars(outcome.result)["trust"] = trusts if epoch.lead_axes else trusts[0]
        return outcome

    def _tunings_of(self, channel: Channel) -> dict[int, Tuning]:
        """By lead."""
        tunings = self.tunings or {}
        return {lead: tuning for (name, lead), tuning in tunings.items() if name == channel}

    def _report_spoilt(self, infinite: int, of_channel: str) -> None:
        """A training goes on after a spoilt validation. Any other stage stops."""
        fault = f"{infinite} infinite value(s)" if infinite else "no predictions that are not NaN"
        if self.stage != "val":
            remedy = "Replace them with NaN, which is ignored" if infinite else "Check the model"
            raise ValueError(f"The {self.stage} epoch{of_channel} has {fault}. {remedy}.")
        warn(
            f"The validation epoch{of_channel} has {fault}, so its scores are NaN and it has no "
            "map."
        )

    def _score_keys(self, channel: Channel, has_targets: bool) -> list[str]:
        """Those that a sound epoch would have, since a checkpoint may be monitoring one."""
        stages = ["raw", "calibrated"]
        if self.maps is None and not self.goal:
            stages.insert(1, "normalized")
        names = ["mse", "w2sq"] if has_targets else ["w2sq"]
        if self.knowledge[channel]:
            names.append("ksd")
        return [f"{stage}/{name}" for stage in stages for name in names]


def _check_values(scoring: Scoring, of_channel: str) -> None:
    """Refuse an epoch of no weight, and warn of fill values and of other units."""
    pools = scoring.pools
    if not pools.preds.counts.any():
        raise ValueError(
            f"weights is zero for every prediction{of_channel}. Give some a positive one."
        )
    warn_of_fills(pools.preds, f"preds{of_channel}")
    warn_of_fills(pools.target, f"target{of_channel}")
    if scoring.knowledge:
        warn_of_other_units(pools.target, scoring.knowledge, f"target{of_channel}")
