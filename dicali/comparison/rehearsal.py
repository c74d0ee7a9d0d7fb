"""A few steps of training and one evaluation, before a comparison spends any time or writes a file.

They find where the module's values are, refuse what could not work, and show how the module
behaves, which a later run must repeat in order to resume.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer

from dicali.comparison.data import seeded
from dicali.comparison.locating import Location, Probe, doubt_about, locate
from dicali.comparison.methods import METHODS, Protocol, Regime
from dicali.comparison.recording import Recording
from dicali.comparison.task import Task, evaluating_stage
from dicali.comparison.training import Plan, has_diverged
from dicali.comparison.variable import Split, variables_of
from dicali.core.inputs.groups import look_up, number_groups
from dicali.core.knowledge.sources import KnowledgeTable
from dicali.core.samples.pool import Pool
from dicali.support.aliases import Nested
from dicali.support.warning import collecting_warnings, warn, warning_kind
from dicali.training import describing
from dicali.training.checks import callbacks_of, defines, is_named, warn_of_other_units
from dicali.training.modules import HybridLossModule
from dicali.training.quiet import quietly
from dicali.training.reading.batches import arrays_in

_STEPS = 4
#: Those of the user's arguments for the Trainer that would make a rehearsal long, or write files.
_LEFT_OUT = (
    "callbacks",
    "logger",
    "profiler",
    "default_root_dir",
    "enable_checkpointing",
    "enable_progress_bar",
    "enable_model_summary",
    "min_epochs",
    "min_steps",
    "val_check_interval",
    "check_val_every_n_epoch",
)


@dataclass
class Rehearsal:
    """What a rehearsal found out.

    Attributes:
        plan: How each training is to be run and read.
        descriptions: What the results depend on, by its name in words.
        behaviour: The first losses, and the moments of the predictions after them.
    """

    plan: Plan
    descriptions: dict[str, str]
    behaviour: list[float]


def rehearse(task: Task, protocol: Protocol) -> Rehearsal:
    """Raise an error with the cause and the remedy if the comparison could not run."""
    needy = [name for name in protocol.methods if METHODS[name].needs_validation]
    if protocol.patience:
        needy.append("patience")
    if protocol.choose_by == "validation":
        needy.append('choose_by="validation"')
    if needy and not task.has_validation:
        raise ValueError(
            f"{', '.join(needy)} need labelled validation data. Add one val_dataloader, with "
            "targets, or leave them out."
        )
    try:
        with collecting_warnings() as messages:
            for leak in task.data.leaks():
                warn(leak)
            rehearsal = _rehearse_with_a_sound_seed(task, protocol)
    finally:  # a warning may be what explains an error
        warnings = tuple({warning_kind(message): message for message in messages}.values())
        for message in warnings:
            warn(message)
    rehearsal.plan = replace(rehearsal.plan, warnings=warnings)
    return rehearsal


def _rehearse_with_a_sound_seed(task: Task, protocol: Protocol) -> Rehearsal:
    """Take the first seed with which the module does not diverge."""
    with quietly():
        for seed in protocol.seeds:
            try:
                return _Rehearser(task, protocol, seed).run()
            except _DivergedError as error:
                cause = error.__cause__
    raise ValueError(
        f"With every seed, training diverged within {_STEPS} steps and the module then raised an "
        f"error: {cause}. Lower its learning rate."
    ) from cause


class _DivergedError(Exception):
    """The module failed because its weights are no longer finite."""


class _Observer(Callback):
    """Keeps the losses, the hybrid terms, and the optimisers' settings, and soon ends the run.

    Lightning then still validates, as a scheduler or early stopping may need.
    """

    def __init__(self) -> None:
        self.losses: list[float] = []
        self.terms: list[float] = []
        self.optimisers = ""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        settings = [
            {name: value for name, value in group.items() if name != "params"}
            for optimiser in trainer.optimizers
            for group in optimiser.param_groups
        ]
        schedulers = [
            {name: value for name, value in vars(config.scheduler).items() if name != "optimizer"}
            for config in trainer.lr_scheduler_configs
        ]
        self.optimisers = describing.describe([settings, schedulers])

    def on_train_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Nested,
        batch: Nested,
        batch_idx: int,
    ) -> None:
        if batch_idx + 1 >= max(_STEPS, trainer.accumulate_grad_batches):
            trainer.should_stop = True
        if isinstance(outputs, Mapping) and "loss" in outputs:
            self.losses.append(float(outputs["loss"].detach().sum()))
        logged = trainer.callback_metrics
        self.terms += [float(logged[name]) for name in logged if name.startswith("train/hybrid")]

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop = True


class _Rehearser:
    def __init__(self, task: Task, protocol: Protocol, seed: int) -> None:
        self._task = task
        self._protocol = protocol
        self._seed = seed
        self._descriptions: dict[str, str] = {}
        self._module: Any = None
        arguments = {name: value for name, value in task.trainer.items() if name not in _LEFT_OUT}
        # The Trainer keeps its full length, by which a module may set its schedule.
        self._arguments = {"max_epochs": protocol.max_epochs} | arguments | {"limit_val_batches": 1}

    def run(self) -> Rehearsal:
        """Rehearse with one seed. An error that follows from divergence is told apart."""
        given = self._task.trainer.get("callbacks") or []
        try:
            try:
                return self._run()
            except Exception:
                if not given or has_diverged(self._module):
                    raise
                # The user's callbacks are spared the rehearsal, unless the module needs them.
                self._arguments["callbacks"] = [
                    callback
                    for callback in (given if isinstance(given, list | tuple) else [given])
                    if not is_named(callback, "Checkpoint")
                    and not is_named(callback, "EarlyStopping")
                ]
                return self._run()
        except Exception as error:
            if has_diverged(self._module):
                raise _DivergedError from error
            raise

    def _run(self) -> Rehearsal:
        """Watch a few steps, locate the values, and then evaluate as a training will."""
        task = self._task
        probe = Probe(task.where)
        observer = _Observer()
        with task.data.stage("fit"):
            with seeded(self._seed):
                module = self._module = task.new_module()
                self._check_module(module)
                self._describe_module(module)
                task.fit(module, [probe, observer], self._arguments)
            self._descriptions["the optimisers"] = observer.optimisers
            if task.has_validation:
                task.evaluate(module, "val", probe, limit=1)
        test_stage = evaluating_stage(module, "test")
        probe.sightings.pop(test_stage, None)  # only a test batch shows where its labels are
        with task.data.stage("test"):
            task.evaluate(module, "test", probe, limit=1)
        location = locate(
            module,
            task.where,
            probe.sightings,
            test_stage=test_stage,
            needs_groups=any(None not in table for table in task.knowledge.values()),
        )
        arrays = arrays_in(probe.sightings["train"].batch)
        plan = Plan(
            location=location,
            batch_size=next((len(array) for array in arrays if array.ndim), None),
            labelled_split=self._labelled_split(module, location),
            has_test_step=defines(module, "test_step"),
        )
        if doubt := doubt_about(location, task.where, probe.sightings):
            warn(doubt)
        recordings = plan.record(task, module)
        if not has_diverged(module, recordings):
            self._check_against_knowledge(recordings)
            self._try_hybrids(plan)
        return Rehearsal(plan, self._descriptions, observer.losses + _moments(recordings))

    def _check_module(self, module: LightningModule) -> None:
        if self._protocol.patience and not defines(module, "validation_step"):
            raise ValueError("patience needs the module to have a validation_step. Add one.")
        if isinstance(module, HybridLossModule) and module.weight:
            warn(
                "A HybridLossModule has its term in every training, so even raw is a hybrid. To "
                "compare with a plain loss, return its network from model_factory."
            )

    def _describe_module(self, module: LightningModule) -> None:
        """Note all that can be said of the module before it has been trained."""
        task = self._task
        knowledge = [
            [channel, label, known.to_dict()]
            for channel, table in task.knowledge.items()
            for label, known in table.items()
        ]
        self._descriptions |= {
            "the starting weights": describing.describe_weights(module),
            "the model's settings": describing.describe_settings(module),
            "the model's code": describing.describe_code(module),
            "the DataModule's settings": task.data.describe_settings(),
            "the knowledge": json.dumps(knowledge),
            "the Trainer's arguments": describing.describe(task.trainer),
            "where the values are": describing.describe(task.where),
        }

    def _labelled_split(self, module: LightningModule, location: Location) -> str | None:
        """The validation set, or else the training set, if the module can evaluate its batches."""
        if self._task.has_validation:
            return "val"
        if self._protocol.methods == ["raw"]:
            return None
        try:
            with self._task.data.stage("fit"):
                Plan(location).record_split(self._task, module, "train", limit=1)
        except Exception as error:
            warn(
                f"There is no validation set, and the module cannot evaluate a training batch "
                f"({error}). So choices rest on the distance to the knowledge alone. Add a "
                "val_dataloader."
            )
            return None
        return "train"

    def _check_against_knowledge(self, recordings: dict[str, Recording]) -> None:
        """Refuse groups that the knowledge lacks, and warn of labels in other units."""
        for channel, variable in variables_of(recordings, self._task.knowledge).items():
            test = variable.test
            look_up(variable.knowledge, number_groups(test.preds, test.groups)[0], "knowledge")
            name = "target" if channel is None else f"target of {channel}"
            if np.isnan(test.target).all():
                raise ValueError(f"The test set's {name} is all NaN. Give it labels to score.")
            # Labels that are far off in one split alone show a shift, and not other units.
            splits = [split for split in (variable.labelled, test) if split is not None]
            doubts = [_doubt_about_units(split, variable.knowledge, name) for split in splits]
            if all(doubts):
                warn(str(doubts[-1]))

    def _try_hybrids(self, plan: Plan) -> None:
        """Take the same steps with one hybrid on the training batches, and one on the test's."""
        regimes: dict[bool, Regime] = {}
        for regime in self._protocol.methods_by_regime():
            if regime.discrepancy and not plan.obstacle_to(regime):
                regimes.setdefault(regime.unlabelled, regime._replace(weight=1e-9))
        if regimes and plan.location.training is None:
            raise ValueError(
                "The module's evaluation step returns predictions that no submodule gives, so a "
                "hybrid loss cannot find them in training. Return {'loss': ..., 'preds': ...} "
                "from training_step, or leave the hybrids out of methods."
            )
        for regime in regimes.values():
            hybrid = plan.hybrid_callback(self._task, regime)
            observer = _Observer()
            with self._task.data.stage("fit"), seeded(self._seed):
                self._module = self._task.new_module()
                trainer = self._task.fit(self._module, [hybrid, observer], self._arguments)
            if hybrid not in callbacks_of(trainer):
                raise ValueError(
                    "The module's configure_callbacks returns a HybridLossCallback, which would "
                    "replace each method's own, and make raw a hybrid too. Leave it out of the "
                    "module for the comparison."
                )
            if observer.terms and not any(observer.terms):
                warn(
                    f"The term of {regime.method} is 0 in the first steps, so it may never act. "
                    "It needs at least two values of a group in a batch. Use larger batches."
                )


def _doubt_about_units(split: Split, knowledge: KnowledgeTable, name: str) -> str | None:
    target = split.within(knowledge).target
    labels, codes = number_groups(target, split.groups, "target")
    if not labels:
        return None
    with collecting_warnings() as doubts:
        pool = Pool.of(target, codes, len(labels), split.weights)
        warn_of_other_units(pool, look_up(knowledge, labels, "knowledge"), name)
    return doubts[0] if doubts else None


def _moments(recordings: dict[str, Recording]) -> list[float]:
    """The root mean square of each column of predictions and labels."""
    return [
        math.sqrt(np.square(np.nan_to_num(column, posinf=0, neginf=0), dtype=float).mean())
        for recording in recordings.values()
        for name, column in recording.items()
        if name.startswith(("preds", "target"))
    ]
