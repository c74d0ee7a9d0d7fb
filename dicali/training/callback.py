"""Calibrate each evaluation epoch of a Lightning Trainer."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Callback

from dicali.core.calibrate import Calibration, calibrate_members
from dicali.core.map import CalibrationMap
from dicali.core.options import parse_options
from dicali.core.samples.groups import split
from dicali.core.samples.ranks import ONE_PROCESS, Ranks
from dicali.core.samples.torch_ranks import current_ranks
from dicali.core.storage import FORMAT_VERSIONS, check_version
from dicali.training.densities import Densities, figure_loggers, send_figure
from dicali.training.epoch import join
from dicali.training.outputs import StepOutput, copy_of, unpack, writer
from dicali.training.scoring import Scoring
from dicali.training.source import given_knowledge, offered_knowledge


class KSDCalibrationCallback(Callback):
    """Pools each validation, test or predict epoch, and calibrates it once.

    It logs ``{val|test}/{raw|normalized|calibrated}/{mse|w2sq|ksd}``, followed by
    ``/dataloader_idx_N`` if there are several loaders, and sends a figure of the distributions
    to W&B and TensorBoard. ``trainer.predict`` returns calibrated values. Targets are only
    scored against, and neither batch size nor the number of processes changes the result.

    A step returns a tensor of predictions, or a dict with ``preds`` and optionally ``target``
    and ``groups``.

    Args:
        knowledge: As for ``calibrate``, or "datamodule" for the DataModule's ``knowledge``.
        extract: ``extract(outputs, batch)`` turns any other step output into the above.
        name: Goes before every logged key, and tells two callbacks apart.
        **options: See ``Options``.

    Attributes:
        result: The last ``Calibration``, of this process's values.
        results: The last epoch's ``Calibration`` for each dataloader.
        map: The last ``CalibrationMap``. Checkpoints hold it.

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
        knowledge: Any,
        *,
        extract: Callable[[Any, Any], Any] | None = None,
        name: str | None = None,
        **options: Any,
    ) -> None:
        self._knowledge = given_knowledge(knowledge)
        self.options = parse_options(**options)
        self.extract, self.name = extract, name
        self.result: Calibration | None = None
        self.results: dict[int, Calibration] = {}
        self.map: CalibrationMap | None = None
        self._steps: dict[int, list[StepOutput]] = defaultdict(list)
        self._writers: dict[int, list[Callable[..., Any]]] = defaultdict(list)
        self._densities: dict[str, Densities] = {}
        self._joined = False

    @property
    def state_key(self) -> str:
        return self._generate_state_key(name=self.name)

    def state_dict(self) -> dict[str, Any]:
        if self.map is None:
            return {}
        return {"version": FORMAT_VERSIONS["map"], **self.map.to_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict:
            check_version("map", state_dict.get("version"), "The checkpoint")
            self.map = CalibrationMap.from_dict(state_dict)

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._joined = False

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        idle = _ranks(trainer).gather(sum(trainer.num_val_batches) == 0)
        if any(idle) and not all(idle):
            raise ValueError(
                f"Rank {idle.index(True)} has no validation batches, so Lightning would skip its "
                "validation and the others would wait forever. Give it one batch, which may be "
                "empty or all NaN."
            )

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._steps.clear()
        self._writers.clear()

    on_test_epoch_start = on_predict_epoch_start = on_validation_epoch_start

    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if trainer.sanity_checking:
            return
        step = "predict" if trainer.predicting else "test" if trainer.testing else "validation"
        preds, target, groups = unpack(outputs, batch, self.extract, f"{step}_step")
        self._steps[dataloader_idx].append(copy_of(preds, target, groups))
        if trainer.predicting:
            self._writers[dataloader_idx].append(writer(outputs, preds))

    on_test_batch_end = on_predict_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if not trainer.sanity_checking:
            _log(pl_module, self._calibrate(trainer, "val"))

    def on_test_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        _log(pl_module, self._calibrate(trainer, "test"))

    def on_predict_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        sizes = {i: [step.preds.size for step in steps] for i, steps in self._steps.items()}
        self._calibrate(trainer, "predict")
        # Lightning returns this very list: flat for one loader, and nested for several.
        kept = trainer.predict_loop.predictions
        for index, outputs in enumerate(
            [kept] if trainer.predict_loop.num_dataloaders == 1 else kept
        ):
            if outputs:
                batches = self.results[index].values.reshape(-1).split(sizes[index])
                writes = zip(self._writers[index], outputs, batches, strict=True)
                outputs[:] = [write(old, values.clone()) for write, old, values in writes]
        self._writers.clear()

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        # Lightning skips the whole loop on a rank with no batches; the others are waiting for it.
        if stage != "fit" and not self._joined and trainer.world_size > 1:
            self._calibrate(trainer, {"validate": "val", "test": "test"}.get(stage, "predict"))
        # Once a run, since drawing takes longer than calibrating.
        for key, densities in self._densities.items():
            send_figure(trainer, key, densities)
        self._densities.clear()

    def _calibrate(self, trainer: Any, stage: str) -> dict[str, float]:
        """Calibrate each loader's epoch, and return the metrics. All ranks must call this."""
        self._joined, ranks = True, _ranks(trainer)
        metrics: dict[str, float] = {}
        knowledge = self._knowledge or offered_knowledge(trainer.datamodule)
        loaders = _loaders(trainer, stage)
        self.results = {}
        for index in sorted(set().union(*ranks.gather(set(self._steps)))):
            ordered = self.options.strength == "auto"
            epoch = join(self._steps.pop(index, []), loaders[index], ranks, positions=ordered)
            members = split(epoch.preds, epoch.groups)
            result = calibrate_members(
                epoch.preds, members, knowledge, self.options, None, ranks, epoch.positions
            )
            tensors = {n: torch.from_numpy(getattr(result, n)) for n in ("values", "normalized")}
            self.result = self.results[index] = replace(result, **tensors)  # type: ignore[arg-type]
            self.map = result.map
            if stage == "predict":
                continue

            prefix = f"{self.name}/{stage}" if self.name else stage
            suffix = f"/dataloader_idx_{index}" if len(loaders) > 1 else ""
            scoring = Scoring(epoch, result, members, knowledge, ranks)
            for key, value in scoring.metrics(self.options.bandwidth).items():
                metrics[f"{prefix}/{key}{suffix}"] = value
            if figure_loggers(trainer):
                self._densities[f"{prefix}/distributions{suffix}"] = scoring.densities()
        return metrics


def _ranks(trainer: Any) -> Ranks:
    return current_ranks() if trainer.world_size > 1 else ONE_PROCESS


def _loaders(trainer: Any, stage: str) -> list[Any]:
    """The loaders that the stage ran, flat, with the samplers that Lightning put in them."""
    validation = (
        trainer.fit_loop.epoch_loop.val_loop if trainer.state.fn == "fit" else trainer.validate_loop
    )
    loop = {"val": validation, "test": trainer.test_loop, "predict": trainer.predict_loop}[stage]
    return [] if loop._combined_loader is None else loop._combined_loader.flattened


def _log(pl_module: Any, metrics: dict[str, float]) -> None:
    # Every rank already has the same values. These two flags together mean "do not sync, or warn".
    pl_module.log_dict(metrics, add_dataloader_idx=False, sync_dist=True, rank_zero_only=True)
