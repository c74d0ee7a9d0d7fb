"""Calibrate the validation, test and predict loops of a Lightning Trainer."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, Literal

import pandas as pd
from lightning.pytorch import LightningModule, Trainer
from matplotlib.figure import Figure
from torch import nn

from dicali.core.calibrate import load_compiled_code
from dicali.core.knowledge.sources import KnowledgeTable
from dicali.core.map import CalibrationMap, ChannelMap
from dicali.core.options import parse_options
from dicali.core.samples.processes import ONE_PROCESS, Processes
from dicali.core.samples.torch_processes import current_processes
from dicali.support.aliases import Extract, KnowledgeSource, Nested, Selector, Unscaling
from dicali.support.arguments import memory_bytes, require_known
from dicali.support.warning import warn
from dicali.training.checks import callbacks_of, is_named, warn_of_raw_readers
from dicali.training.epoch.collecting import Channel
from dicali.training.epoch.evaluation import ChannelResult, Evaluation
from dicali.training.epoch.interception import Interception
from dicali.training.epoch.result import as_plain, from_plain
from dicali.training.epoch.sampling import streams_of
from dicali.training.epoch.tuned import parse_goal
from dicali.training.export import as_layer
from dicali.training.logs import (
    figure_loggers,
    lead_figure,
    log_on_every_rank,
    score_table,
    send_figure,
)
from dicali.training.pickling import PicklesAsArguments
from dicali.training.provenance import Fingerprint, MapOfWeights
from dicali.training.reading.first_look import FirstLook
from dicali.training.reading.reader import STAGES, Reader
from dicali.training.settings import Settings, differing, differing_selectors, settings_of
from dicali.training.source import (
    FROM_DATAMODULE,
    given_map,
    is_deferred,
    knowledge_argument,
    knowledge_by_channel,
    maps_by_channel,
    offered_by,
)
from dicali.training.spawning import expect_results, send_home

KnowledgeByChannel = Mapping[Channel, KnowledgeTable | None]


class KSDCalibrationCallback(PicklesAsArguments):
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

    def __init__(
        self,
        knowledge: KnowledgeSource = None,
        *,
        objective: Literal["balanced", "mse"] | None = None,
        trust: float | Literal["auto"] = "auto",
        extract: Extract | dict[str, Any] | None = None,
        name: str | None = None,
        capture: dict[str, str | None] | str | None = None,
        target: Selector = None,
        groups: Selector = None,
        weights: Selector = None,
        channels: Sequence[str] | None = None,
        channel_axis: int | None = None,
        lead_axis: int | None = None,
        unscale: Unscaling = None,
        refit: Literal["always", "validation", "never"] = "always",
        map: Any = None,  # given a type, LightningCLI would take the path for a class
        memory_limit: int | str = "2GB",
        **options: Any,
    ) -> None:
        earlier_attributes = set(vars(self))
        require_known([refit], ["always", "validation", "never"], "a choice of refit")
        if map is not None and refit == "always":
            raise ValueError('map is given, but refit="always" would ignore it. Add refit="never".')
        self.options = parse_options(**options)
        self.extract = extract
        self._goal = parse_goal(
            objective,
            trust=trust,
            knowledge=knowledge,
            refit=refit,
            fitted=map,
            options=self.options,
        )
        self.name = name
        # With no knowledge to blend in, the fixed map is all that there is.
        self.refit = "validation" if knowledge is None else refit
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
        self._figures: dict[str, Callable[[str], Figure]] = {}
        self._run: Interception | None = None
        #: The stages in which ``extract`` was seen to give one of the model's tensors as it was.
        self._picks_whole: dict[str, bool] = {}
        self._address = expect_results(self)
        self._first_look: FirstLook | None = None
        #: Whether the map is a checkpoint's and is still to be checked, and why one was dropped.
        self._is_unchecked = False
        self._why_dropped = ""
        self._joined = False
        #: The last epoch's results whose warnings about the model are still to be given.
        self._unjudged: list[ChannelResult] = []
        self._warned_of_harm = False
        self._asked_about_trust = False
        self._note_own_attributes(earlier_attributes)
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
        tunings = self._fitted.tunings if self.map else None
        return tunings[None, 0] if tunings and [*tunings] == [(None, 0)] else tunings

    def to_layer(self) -> nn.Module:
        """``map`` as a layer to put after the model, with ``unscale``, channels and leads."""
        fitted = self._required_map("export")
        extracts = self._reader.extracts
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
        self._is_unchecked = True
        if self._knowledge is not None:
            self._check_loaded_map(self._knowledge)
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
        # A map of unknown origin is tied to the weights before they move.
        self._fitted.get(together=True)
        idle = _processes(trainer).gather(sum(trainer.num_val_batches) == 0)
        if any(idle) and not all(idle):
            raise ValueError(
                f"Rank {idle.index(True)} has no validation batches, so Lightning would skip its "
                "validation and the others would wait forever. Give it one batch, which may be "
                "empty or all NaN."
            )

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._judge_model()

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start(trainer, "val")

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start(trainer, "test")

    def on_predict_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._start(trainer, "predict").maps is None:
            warn_of_raw_readers(self, callbacks_of(trainer), pl_module)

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
        run = self._end_run()
        if run is not None and trainer.sanity_checking:
            run.refuse_if_all_skipped()
        elif run is not None:
            log_on_every_rank(pl_module, self._finish(trainer, run))

    on_test_epoch_end = on_validation_epoch_end

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run = self._end_run()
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
        run = self._end_run()
        if run is not None:
            run.cancel()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Join the other ranks if this one was idle, and hand on the figures and the results."""
        # Lightning skips the whole loop on a rank with no batches; the others are waiting for it.
        awaited = stage in ("validate", "test") or (stage == "predict" and self.refit == "always")
        if awaited and not self._joined and trainer.world_size > 1:
            self._start(trainer, STAGES[stage])
            run = self._end_run()
            assert run is not None
            self._finish(trainer, run)
        if self._fitted.get(together=True) is None:
            self._fitted.put(None)
        # Once a run, since drawing takes longer than calibrating.
        for key, draw in self._figures.items():
            send_figure(trainer, key, draw)
        self._figures.clear()
        results = {name: vars(self)[name] for name in ("_fitted", "_picks_whole", "scores")}
        send_home(trainer, self, self._address, results)

    def _constructor_arguments(self) -> dict[str, Any]:
        knowledge: KnowledgeSource = FROM_DATAMODULE
        if self._knowledge is not None:
            knowledge = knowledge_argument(self._knowledge)
        return {
            "knowledge": knowledge,
            **(self._goal._asdict() if self._goal else {}),
            **self._reader.arguments(),
            "extract": self.extract,
            "name": self.name,
            "memory_limit": self._memory_limit,
            **asdict(self.options),
        }

    def _progress_so_far(self) -> dict[str, Any]:
        return {
            "refit": self.refit,
            "fitted": self._fitted.as_plain(),
            "results": {loader: as_plain(result) for loader, result in self.results.items()},
            "scores": self.scores,
            "picks_whole": self._picks_whole,
            "warned_of_harm": self._warned_of_harm,
            "asked_about_trust": self._asked_about_trust,
            "address": expect_results(self),
        }

    def _build_again(self, arguments: dict[str, Any], progress: dict[str, Any]) -> None:
        KSDCalibrationCallback.__init__(self, **arguments)
        self.refit = progress["refit"]
        self._fitted = MapOfWeights.from_plain(progress["fitted"])
        for loader, plain in progress["results"].items():
            self.result = self.results[loader] = from_plain(plain)
        self.scores = progress["scores"]
        self._picks_whole = progress["picks_whole"]
        self._warned_of_harm = progress["warned_of_harm"]
        self._asked_about_trust = progress["asked_about_trust"]
        self._address = progress["address"]

    def _build_from_attributes(self, attributes: dict[str, Any]) -> None:
        """From a pickle of version 0.3.0 or earlier, which holds the attributes as they were."""
        KSDCalibrationCallback.__init__(self, FROM_DATAMODULE)
        kept = attributes.keys() & self._own_attributes - {"_address", "_run"}
        vars(self).update({name: attributes[name] for name in kept})
        if "_writers" in attributes:  # version 0.1.0
            self._knowledge = self._knowledge and knowledge_by_channel(self._knowledge, None)
            self._reader = Reader(extract=self.extract)
            self.map = attributes["map"]
        elif "_capture" in attributes:  # version 0.2.0, whose reader had other attributes
            old_reader = vars(attributes["_reader"])
            capture = attributes["_capture"]
            self._reader = Reader(
                capture=capture and capture.name,
                extract=self.extract,
                **{name: old_reader[name] for name in ("target", "groups", "weights", "channels")},
            )
            self._reader.unscale = old_reader["unscale"]

    def _start(self, trainer: Trainer, stage: str) -> Evaluation:
        """Begin an epoch of one stage, with the fixed maps if it is to apply them."""
        reader = self._reader
        datamodule = getattr(trainer, "datamodule", None)
        reader.set_extract(self.extract)
        knowledge = self._knowledge or knowledge_by_channel(
            offered_by(datamodule), reader.layout.channels
        )
        if self._is_unchecked:
            self._check_loaded_map(knowledge)
        maps = None
        if self.refit == "never" or (self.refit == "validation" and stage != "val"):
            maps = self._fixed_maps(trainer, stage, knowledge)
        elif self._goal and stage != "val":
            self._fixed_maps(trainer, stage, knowledge)  # whose tuning must be of these weights
        writers = [
            callback
            for callback in callbacks_of(trainer)
            if is_named(callback, "BasePredictionWriter")
        ]
        returned = stage == "predict" and (
            trainer.predict_loop.return_predictions or any(w.interval.on_epoch for w in writers)
        )
        evaluation = Evaluation(
            stage=stage,
            reader=reader,
            knowledge=knowledge,
            options=self.options,
            memory_limit=self._memory_limit,
            loaders=streams_of(trainer, stage),
            processes=_processes(trainer),
            maps=maps,
            returned=returned,
            goal=self._goal,
            tunings=self._fitted.tunings,
        )
        self._first_look = self._first_look or FirstLook(reader)
        self._run = Interception(
            evaluation, trainer.lightning_module, self._first_look, trainer.sanity_checking
        )
        self.result = None
        self.results = {}
        return evaluation

    def _end_run(self) -> Interception | None:
        """The epoch that was under way, if any, which takes no more batches."""
        run = self._run
        self._run = None
        return run

    def _settings(self, knowledge: KnowledgeByChannel, shape: Sequence[int] | None) -> Settings:
        batch_shape = None if shape is None else tuple(shape)
        return settings_of(knowledge, self.options, self._goal, self._reader, batch_shape)

    def _check_loaded_map(self, knowledge: KnowledgeByChannel) -> None:
        """Drop a checkpoint's map that this callback would not have fitted.

        With refit="never" it was asked for, and a DataModule's knowledge may differ by stage.
        """
        self._is_unchecked = False
        stored = self._fitted.settings
        if not stored:
            return
        present = self._settings(knowledge, stored["shape"])
        names = differing(stored, present)
        is_datamodules = self._knowledge is None and names == ["knowledge"]
        if names and self.refit != "never" and not is_datamodules:
            self._fitted.put(None)
            self._why_dropped = f"The checkpoint's map was fitted with another {', '.join(names)}. "
            return
        names += differing_selectors(stored, present)
        is_applied = self.refit != "always" or self._goal is not None
        if names and is_applied:
            warn(
                f"The checkpoint's map was fitted with another {', '.join(names)}. It is applied "
                "as it is. To fit a new one, run trainer.validate."
            )

    def _fixed_maps(
        self, trainer: Trainer, stage: str, channels: Iterable[Channel]
    ) -> Mapping[Channel, CalibrationMap]:
        """Each channel's map, which must have been fitted to the present weights."""
        stale = self._fitted.map is not None and self._fitted.get(together=True) is None
        if stale and trainer.state.fn == "fit":
            warn("Training has changed the weights that the map belongs to, so only raw is scored.")
            return {}
        if self._goal and (stale or not self._fitted.tunings):
            raise ValueError(
                f"{self._why_dropped}objective has no tuning of the present weights to apply in "
                f"{stage}. Run trainer.validate on them first, or load a checkpoint that a "
                "callback with an objective saved just after validation."
            )
        maps = maps_by_channel(self._required_map(f"apply in {stage}", stale))
        if lacking := [channel for channel in channels if channel not in maps]:
            raise ValueError(f"The map lacks the channels {lacking}. Fit it with their knowledge.")
        return maps

    def _required_map(self, purpose: str, stale: bool | None = None) -> CalibrationMap:
        fitted = self.map if stale is None else self._fitted.map
        if fitted is None or stale:
            raise ValueError(
                f"{self._why_dropped}KSDCalibrationCallback has no map of the present weights to "
                f'{purpose}. Run trainer.validate on them first, with refit="validation"; or load '
                "a checkpoint that was saved just after validation; or give map."
            )
        return fitted

    def _finish(self, trainer: Trainer, run: Interception) -> dict[str, float]:
        """Keep the results, and return the metrics. All ranks must call this."""
        self._joined = True
        evaluation = run.evaluation
        run.refuse_if_all_skipped()
        self._note_extract(run)
        weights = run.weights.fingerprint() if run.weights else None
        draws = bool(figure_loggers(trainer))
        metrics: dict[str, float] = {}
        self._unjudged = []
        for loader, by_channel in evaluation.finish(draws).items():
            suffix = f"/dataloader_idx_{loader}" if len(evaluation.loaders) > 1 else ""
            for channel, outcome in by_channel.items():
                prefix = "/".join(filter(None, (self.name, evaluation.stage, channel)))
                for score, value in outcome.metrics.items():
                    metrics[f"{prefix}/{score}{suffix}"] = value
                self._unjudged.append(outcome)
                if outcome.doubt and not self._asked_about_trust:
                    self._asked_about_trust = True
                    warn(outcome.doubt)
                if outcome.densities is not None:
                    self._figures[f"{prefix}/distributions{suffix}"] = outcome.densities.figure
                if draws and len(outcome.scores) > 1:
                    self._figures[f"{prefix}/leads{suffix}"] = partial(lead_figure, outcome.scores)
            if evaluation.stage != "predict":
                self.scores = score_table(
                    {channel: outcome.scores for channel, outcome in by_channel.items()}
                )
            results = {channel: outcome.result for channel, outcome in by_channel.items()}
            self.result = self.results[loader] = results.get(None, results)
            if evaluation.maps is None and (evaluation.tunes or not self._goal):
                self._keep_map(by_channel, weights, self._settings(evaluation.knowledge, run.shape))
        is_reused = evaluation.tunes or (self.refit == "validation" and evaluation.maps is None)
        if is_reused and len(self.results) > 1:
            warn("There are several validation loaders. Test and predict use the last one's map.")
        if trainer.state.fn != "fit":
            self._judge_model()
        return metrics

    def _judge_model(self) -> None:
        """Warn of no skill and of harm. Both are usual early in training, so fit waits."""
        while self._unjudged:
            outcome = self._unjudged.pop(0)
            if outcome.no_skill:
                warn(outcome.no_skill)
            if outcome.harm and not self._warned_of_harm:
                self._warned_of_harm = True
                warn(outcome.harm)

    def _keep_map(
        self,
        by_channel: Mapping[Channel, ChannelResult],
        weights: Fingerprint | None,
        settings: Settings,
    ) -> None:
        """Keep the map that was just fitted. If any channel's epoch was spoilt, there is none."""
        is_spoilt = any(outcome.result is None for outcome in by_channel.values())
        tunings = {
            (channel, lead): tuning
            for channel, outcome in by_channel.items()
            for lead, tuning in outcome.tunings.items()
        }
        fitted = None if is_spoilt else self._map_of(self.result)
        self._fitted.put(fitted, weights, tunings or None, settings)
        self._why_dropped = ""

    def _note_extract(self, run: Interception) -> None:
        if run.picks_whole is not None:
            self._picks_whole[run.evaluation.stage] = run.picks_whole

    def _map_of(self, result: Any) -> CalibrationMap:
        layout = self._reader.layout
        if layout.channels is None:
            return result.map
        maps = {name: calibration.map for name, calibration in result.items()}
        return ChannelMap(
            layout.channels, maps, 1 if layout.channel_axis is None else layout.channel_axis
        )


def _processes(trainer: Trainer) -> Processes:
    return current_processes() if trainer.world_size > 1 else ONE_PROCESS
