"""Calibrate the validation, test and predict loops of a Lightning Trainer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, Literal

import pandas as pd
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn

from dicali.core.calibrate import load_compiled_code
from dicali.core.map import CalibrationMap, ChannelMap
from dicali.core.options import parse_options
from dicali.core.samples.processes import ONE_PROCESS, Processes
from dicali.core.samples.torch_processes import current_processes
from dicali.support.aliases import KnowledgeSource, Nested
from dicali.support.arguments import memory_bytes, require_known
from dicali.support.warning import warn
from dicali.training.checks import callbacks_of, is_named, warn_of_raw_readers
from dicali.training.epoch.evaluation import Evaluation
from dicali.training.epoch.interception import Interception
from dicali.training.epoch.sampling import streams_of
from dicali.training.epoch.tuned import Goal, parse_goal
from dicali.training.export import as_layer
from dicali.training.logs import figure_loggers, lead_figure, score_table, send_figure
from dicali.training.provenance import MapOfWeights
from dicali.training.reading.reader import Reader
from dicali.training.source import (
    FROM_DATAMODULE,
    given_map,
    is_deferred,
    knowledge_by_channel,
    maps_by_channel,
    offered_by,
)
from dicali.training.spawning import expect_results, send_home


class KSDCalibrationCallback(Callback):
    """Calibrates a model's predictions in validation, test and predict, with no edit to it.

    It logs ``{val|test}/{raw|normalized|calibrated}/{mse|w2sq|ksd}``, and sends a figure of the
    distributions to W&B and TensorBoard. ``trainer.predict`` returns calibrated values. Test
    labels are only scored against. Neither batch size nor the number of processes changes a result.

    The predictions are what ``capture`` names. Without it they are what a step returns: a tensor,
    or a dict with ``preds`` and optionally ``target`` and ``groups``.

    Args:
        knowledge: As for ``calibrate``, or "datamodule" for the DataModule's ``knowledge``. With
            ``channels``, a mapping from name to that; a channel with none passes through.
        objective: "balanced" or "mse" lets the validation labels choose the calibration, as
            ``tune`` does, for each channel and lead. The knowledge may then be left out. The
            validation scores are cross-validated. Without it, the method is the paper's.
        trust: As for ``tune``.
        extract: ``extract(outputs, batch)`` turns any other output, of the step or of the
            captured submodule, into the above.
        name: Goes before every logged key, and tells two callbacks apart.
        capture: The dotted name of the submodule whose output is the predictions, or "forward"
            for the module's own. This and ``extract`` may be mappings from "val", "test" and
            "predict", where the stages differ.
        target: A key or an index into the batch, or a function of the batch.
        groups: Likewise, or one array that broadcasts against every batch's predictions.
        weights: Likewise.
        channels: The variables' names. Each has its own knowledge, map and logs.
        channel_axis: The axis of the variables, by default 1.
        lead_axis: The axis of a rollout's leads, each of which gets its own map. Several calls of
            the captured submodule are stacked along it.
        unscale: ``(mean, std)`` or a function, from the units of the model and its targets to the
            knowledge's. With ``channels``, each may have a number for each channel.
        refit: "always" fits each epoch to itself. "validation" fits in validation, and test and
            predict apply that map batch by batch. "never" applies ``map``. With an objective,
            "validation" applies the fixed map, and "always" blends that with the knowledge.
        map: A ``CalibrationMap``, or a saved one's path.
        memory_limit: Once this much of an epoch is held, it is summarised as it streams.
        **options: See ``Options``.

    Attributes:
        result: The last ``Calibration``, of this process's values; with channels, one by name.
        results: The last epoch's ``result`` for each dataloader.
        scores: A DataFrame of the last scores, with a row for each channel and lead.

    >>> import torch
    >>> from lightning.pytorch import Trainer
    >>> from dicali import Knowledge, RegressionModule
    >>> callback = KSDCalibrationCallback(Knowledge.normal(360, 40))
    >>> trainer = Trainer(callbacks=[callback], logger=False, enable_progress_bar=False)
    >>> batches = torch.utils.data.DataLoader(torch.linspace(0, 1, 100), batch_size=10)
    >>> torch.cat(trainer.predict(RegressionModule(torch.nn.Identity()), batches)).mean().round()
    tensor(360.)
    """

    _goal: Goal | None = None
    _warned_of_harm = False

    def __init__(
        self,
        knowledge: KnowledgeSource = None,
        *,
        objective: Literal["balanced", "mse"] | None = None,
        trust: float | Literal["auto"] = "auto",
        extract: Callable[[Any, Any], Any] | dict[str, Any] | None = None,
        name: str | None = None,
        capture: dict[str, str | None] | str | None = None,
        target: Any = None,
        groups: Any = None,
        weights: Any = None,
        channels: Sequence[str] | None = None,
        channel_axis: int | None = None,
        lead_axis: int | None = None,
        unscale: Any = None,
        refit: Literal["always", "validation", "never"] = "always",
        map: Any = None,
        memory_limit: int | str = "2GB",
        **options: Any,
    ) -> None:
        require_known([refit], ["always", "validation", "never"], "a choice of refit")
        if map is not None and refit == "always":
            raise ValueError('map is given, but refit="always" would ignore it. Add refit="never".')
        self.options, self.extract = parse_options(**options), extract
        self._goal = parse_goal(objective, trust, knowledge, refit, map, self.options)
        # With no knowledge to blend in, the fixed map is all that there is.
        self.name, self.refit = name, "validation" if knowledge is None else refit
        self._reader = Reader(
            capture=capture,
            extract=extract,
            target=target,
            groups=groups,
            weights=weights,
            channels=channels,
            unscale=unscale,
            channel_axis=channel_axis,
            lead_axis=lead_axis,
        )
        names = self._reader.layout.channels
        self._knowledge = None if is_deferred(knowledge) else knowledge_by_channel(knowledge, names)
        self._memory_limit = memory_bytes(memory_limit)
        self._fitted = MapOfWeights(None if map is None else given_map(map, names, channel_axis))
        self.result: Any = None
        self.results: dict[int, Any] = {}
        self.scores: pd.DataFrame | None = None
        self._figures: dict[str, Callable[[str], Any]] = {}
        self._run: Interception | None = None
        #: The stages in which ``extract`` was seen to give one of the model's tensors as it was.
        self._picks_whole: dict[str, bool] = {}
        self._address = expect_results(self)
        self._joined = False
        load_compiled_code()  # now, and not while other ranks wait at the first epoch's end

    @property
    def map(self) -> CalibrationMap | None:
        """The last map, or None if the module's weights have changed since it was fitted."""
        return self._fitted.get()

    @map.setter
    def map(self, fitted: CalibrationMap | None) -> None:
        self._fitted.put(fitted)

    @property
    def tuning(self) -> Any:
        """What ``objective`` chose: as from ``tune``, or one for each ``(channel, lead)``."""
        found = self._fitted.tunings if self.map else None
        return found[None, 0] if found and [*found] == [(None, 0)] else found

    def to_layer(self) -> nn.Module:
        """``map`` as a layer to put after the model, with ``unscale``, channels and leads."""
        fitted, extracts = self._required_map("export"), self._reader.extracts
        same = [
            seen
            for stage, seen in self._picks_whole.items()
            if extracts.get(stage) is extracts.get("predict")
        ]
        if "predict" in extracts and not (same and all(same)):
            raise ValueError(
                "A layer cannot run extract, which is not known to give one of the model's "
                "tensors as it is, so the layer could differ from predict. Pick variables with "
                "channels and scale them with unscale, or apply KSDLayer(callback.map) to what "
                "extract gives."
            )
        return as_layer(fitted, self._reader)

    @property
    def state_key(self) -> str:
        return self._generate_state_key(name=self.name)

    def state_dict(self) -> dict[str, Any]:
        return self._fitted.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not state_dict or (self.refit == "never" and self._fitted.given):
            return
        self._fitted.load_state_dict(state_dict)
        if "weights" not in state_dict and self.refit != "always":
            warn(
                "The checkpoint does not say which weights its map was fitted to, and a step "
                "checkpoint's may be older ones. Run trainer.validate to fit the map again."
            )

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        states = checkpoint.get("callbacks", {})
        if states.get(self.state_key) and not self._fitted.belongs_to(
            trainer, pl_module, checkpoint
        ):
            del states[self.state_key]

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._joined = False
        self._fitted.watch(pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._fitted.get(
            together=True
        )  # a map of unknown origin is tied to the weights before they move
        idle = _processes(trainer).gather(sum(trainer.num_val_batches) == 0)
        if any(idle) and not all(idle):
            raise ValueError(
                f"Rank {idle.index(True)} has no validation batches, so Lightning would skip its "
                "validation and the others would wait forever. Give it one batch, which may be "
                "empty or all NaN."
            )

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start(trainer, "val")

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start(trainer, "test")

    def on_predict_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._start(trainer, "predict").maps is None:
            warn_of_raw_readers(self, callbacks_of(trainer))

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Nested,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._run is not None:
            self._run.intercept(batch, dataloader_idx)

    on_test_batch_start = on_predict_batch_start = on_validation_batch_start

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run, self._run = self._run, None
        if run is not None and trainer.sanity_checking:
            run.refuse_if_all_skipped()
        elif run is not None:
            # Every rank has the same values. These two flags mean "do not sync, or warn".
            how: dict[str, Any] = {
                "add_dataloader_idx": False,
                "sync_dist": True,
                "rank_zero_only": True,
            }
            pl_module.log_dict(self._finish(trainer, run), **how)

    on_test_epoch_end = on_validation_epoch_end

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run, self._run = self._run, None
        if run is None:
            return
        if run.evaluation.maps is not None:
            self._note_extract(run)
            return run.refuse_if_all_skipped(alone=True)
        self._finish(trainer, run)
        # Lightning returns this very list: flat for one loader, and nested for several.
        loop = trainer.predict_loop
        kept = [loop.predictions] if loop.num_dataloaders == 1 else loop.predictions
        for loader, outputs in enumerate(kept):
            if outputs and self.results.get(loader):
                run.predictions.write_back(loader, outputs, self._map_of(self.results[loader]))

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        run, self._run = self._run, None
        if run is not None:
            run.cancel()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # Lightning skips the whole loop on a rank with no batches; the others are waiting for it.
        awaited = stage in ("validate", "test") or (stage == "predict" and self.refit == "always")
        if awaited and not self._joined and trainer.world_size > 1:
            self._start(trainer, {"validate": "val", "test": "test"}.get(stage, "predict"))
            run, self._run = self._run, None
            self._finish(trainer, run)
        if self._fitted.get(together=True) is None:
            self._fitted.put(None)
        # Once a run, since drawing takes longer than calibrating.
        for key, draw in self._figures.items():
            send_figure(trainer, key, draw)
        self._figures.clear()
        results = {name: vars(self)[name] for name in ("_fitted", "_picks_whole", "scores")}
        send_home(trainer, self, self._address, results)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_address": expect_results(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        expect_results(self)
        if "_address" in state:
            return vars(self).update(state)
        named = {"extract": state["extract"], "name": state["name"], **asdict(state["options"])}
        if "_writers" in state:  # a pickle of version 0.1.0
            KSDCalibrationCallback.__init__(self, state["_knowledge"] or FROM_DATAMODULE, **named)
            self.map, self.result, self.results = state["map"], state["result"], state["results"]
            return
        where, capture = vars(state["_reader"]), state["_capture"]  # one of version 0.2.0
        named |= {key: where[key] for key in ("target", "groups", "weights", "channels")}
        KSDCalibrationCallback.__init__(
            self, FROM_DATAMODULE, capture=capture and capture.name, **named
        )
        self._reader.unscale = where["unscale"]
        kept = "refit", "result", "results", "_knowledge", "_memory_limit", "_fitted"
        vars(self).update({key: state[key] for key in kept})

    def _start(self, trainer: Trainer, stage: str) -> Evaluation:
        reader, datamodule = self._reader, getattr(trainer, "datamodule", None)
        reader.set_extract(self.extract)
        knowledge = self._knowledge or knowledge_by_channel(
            offered_by(datamodule), reader.layout.channels
        )
        maps = None
        if self.refit == "never" or (self.refit == "validation" and stage != "val"):
            maps = self._fixed_maps(trainer, stage, knowledge)
        elif self._goal and stage != "val":
            self._fixed_maps(trainer, stage, knowledge)  # whose tuning must be of these weights
        writers = [each for each in callbacks_of(trainer) if is_named(each, "BasePredictionWriter")]
        returned = stage == "predict" and (
            trainer.predict_loop.return_predictions or any(w.interval.on_epoch for w in writers)
        )
        settings = reader, knowledge, self.options, self._memory_limit
        where = streams_of(trainer, stage), _processes(trainer)
        evaluation = Evaluation(
            stage, *settings, *where, maps, returned, self._goal, self._fitted.tunings
        )
        self._run = Interception(evaluation, trainer.lightning_module, trainer.sanity_checking)
        self.result, self.results = None, {}
        return evaluation

    def _fixed_maps(
        self, trainer: Trainer, stage: str, channels: Any
    ) -> Mapping[Any, CalibrationMap]:
        stale = self._fitted.map is not None and self._fitted.get(together=True) is None
        if stale and trainer.state.fn == "fit":
            warn("Training has changed the weights that the map belongs to, so only raw is scored.")
            return {}
        if self._goal and (stale or not self._fitted.tunings):
            raise ValueError(
                f"objective has no tuning of the present weights to apply in {stage}. Run "
                "trainer.validate on them first, or load a checkpoint that a callback with an "
                "objective saved just after validation."
            )
        maps = maps_by_channel(self._required_map(f"apply in {stage}", stale))
        if lacking := [channel for channel in channels if channel not in maps]:
            raise ValueError(f"The map lacks the channels {lacking}. Fit it with their knowledge.")
        return maps

    def _required_map(self, purpose: str, stale: bool | None = None) -> CalibrationMap:
        fitted = self.map if stale is None else self._fitted.map
        if fitted is None or stale:
            raise ValueError(
                f"KSDCalibrationCallback has no map of the present weights to {purpose}. Run "
                'trainer.validate on them first, with refit="validation"; or load a checkpoint '
                "that was saved just after validation; or give map."
            )
        return fitted

    def _finish(self, trainer: Trainer, run: Any) -> dict[str, float]:
        """Keep the results, and return the metrics. All ranks must call this."""
        self._joined, evaluation = True, run.evaluation
        run.refuse_if_all_skipped()
        self._note_extract(run)
        weights = run.weights and run.weights.fingerprint()
        metrics: dict[str, float] = {}
        draws = bool(figure_loggers(trainer))
        for loader, outcomes in evaluation.finish(draws).items():
            suffix = f"/dataloader_idx_{loader}" if len(evaluation.loaders) > 1 else ""
            for channel, outcome in outcomes.items():
                prefix = "/".join(filter(None, (self.name, evaluation.stage, channel)))
                metrics |= {f"{prefix}/{k}{suffix}": v for k, v in outcome.metrics.items()}
                if outcome.harm and not self._warned_of_harm:
                    self._warned_of_harm = True
                    warn(outcome.harm)
                if outcome.densities is not None:
                    self._figures[f"{prefix}/distributions{suffix}"] = outcome.densities.figure
                if draws and len(outcome.scores) > 1:
                    self._figures[f"{prefix}/leads{suffix}"] = partial(lead_figure, outcome.scores)
            if evaluation.stage != "predict":
                self.scores = score_table({name: each.scores for name, each in outcomes.items()})
            results = {channel: outcome.result for channel, outcome in outcomes.items()}
            self.result = self.results[loader] = results.get(None, results)
            if evaluation.maps is None and (evaluation.tunes or not self._goal):
                fitted = None if None in results.values() else self._map_of(self.result)
                tunings = {
                    (name, lead): each
                    for name in outcomes
                    for lead, each in outcomes[name].tunings.items()
                }
                self._fitted.put(fitted, weights, tunings or None)
        reused = evaluation.tunes or (self.refit == "validation" and evaluation.maps is None)
        if reused and len(self.results) > 1:
            warn("There are several validation loaders. Test and predict use the last one's map.")
        return metrics

    def _note_extract(self, run: Interception) -> None:
        if run.picks_whole is not None:
            self._picks_whole[run.evaluation.stage] = run.picks_whole

    def _map_of(self, result: Any) -> CalibrationMap:
        layout = self._reader.layout
        if layout.channels is None:
            return result.map
        maps = {name: each.map for name, each in result.items()}
        return ChannelMap(
            layout.channels, maps, 1 if layout.channel_axis is None else layout.channel_axis
        )


def _processes(trainer: Trainer) -> Processes:
    return current_processes() if trainer.world_size > 1 else ONE_PROCESS
