"""Tie a map to the weights whose predictions it was fitted to."""

import weakref
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import nn

from dicali.core.inputs.tensors import stored_values
from dicali.core.map import CalibrationMap
from dicali.core.samples.torch_processes import current_processes
from dicali.support.storage import FORMAT_VERSIONS, check_version, reporting_damage
from dicali.training.checks import callbacks_of, is_named
from dicali.training.epoch.tuned import Tunings
from dicali.training.settings import Settings
from dicali.tuning.tune import Tuning


class BitSums(NamedTuple):
    """For each parameter and buffer, the sum of its bits. The sums of its shards add up to that."""

    sums: dict[str, int]
    #: The tensors of which this process has only a shard, and those that no checkpoint holds.
    sharded: list[str]
    unsaved: set[str]

    @classmethod
    def of(cls, module: nn.Module, state: Mapping[str, Any] | None = None) -> "BitSums":
        """Of the module's own tensors, or of their entries in ``state``.

        They are summed where they are, and all the sums of a device come over in one copy.
        """
        unsaved = set()
        for prefix, layer in module.named_modules():
            unsaved |= {
                f"{prefix}.{name}".lstrip(".") for name in layer._non_persistent_buffers_set
            }
            if is_named(layer, "FSDPModule"):  # whose parameters may have been left whole
                layer.reshard()
        sums: dict[str, int] = {}
        by_device: dict[torch.device, dict[str, torch.Tensor]] = defaultdict(dict)
        sharded: list[str] = []
        for name, live in [*module.named_parameters(), *module.named_buffers()]:
            tensor = (state or {}).get(name, live)
            if nn.parameter.is_lazy(tensor):
                continue
            if tensor.is_floating_point() or tensor.is_complex():
                if hasattr(tensor, "to_local"):
                    sharded.append(name)
                total = _bit_sum(tensor)
                sums[name] = 0
                by_device[total.device][name] = total
        for totals in by_device.values():
            sums.update(zip(totals, torch.stack([*totals.values()]).cpu().tolist(), strict=True))
        return cls(sums, sharded, unsaved)

    def whole(self) -> "BitSums":
        """With the shards added up. Where there are any, all processes must call this."""
        if not self.sharded:
            return self
        totals = current_processes().sum(np.array([self.sums[name] for name in self.sharded]))
        sums = self.sums | dict(zip(self.sharded, totals.tolist(), strict=True))
        return self._replace(sums=sums, sharded=[])

    def checksum(self, volatile: Collection[str] | None) -> int:
        """Without the ``volatile`` and unsaved buffers. With None it takes all, as 0.2.0 did."""
        left_out = set() if volatile is None else set(map(_plain, [*self.unsaved, *volatile]))
        kept = [total for name, total in self.sums.items() if _plain(name) not in left_out]
        return zlib.crc32(repr(kept).encode())


def _plain(name: str) -> str:
    return name.replace("_orig_mod.", "")


def _bit_sum(tensor: Any) -> torch.Tensor:
    local = stored_values(getattr(tensor, "to_local", tensor.detach)().detach())
    real = torch.view_as_real(local.resolve_conj()) if local.is_complex() else local
    total = real.float().view(torch.int32).sum()
    if hasattr(tensor, "to_local"):  # a shard that several processes have counts in the first
        pairs = zip(tensor.placements, tensor.device_mesh.get_coordinate() or (), strict=False)
        return total * all(place == 0 for placement, place in pairs if placement.is_replicate())
    return total


class Fingerprint(NamedTuple):
    checksum: int
    #: The buffers that evaluation itself changes, and which therefore say nothing of the weights.
    volatile: list[str] | None
    #: The checksum of this process's shards, once they are known to be right.
    local: int | None = None

    @classmethod
    def of(cls, sums: BitSums, volatile: list[str] | None) -> "Fingerprint":
        return cls(sums.whole().checksum(volatile), volatile, sums.checksum(volatile))


class WeightsInUse:
    """Follows a module's weights through one epoch of evaluation."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._around_first_step: list[BitSums] = []

    def before_step(self) -> None:
        if not self._around_first_step:
            self._around_first_step.append(BitSums.of(self._module))

    def after_step(self) -> None:
        if len(self._around_first_step) == 1:
            self._around_first_step.append(BitSums.of(self._module))

    def fingerprint(self) -> Fingerprint:
        """All processes must call this."""
        last = BitSums.of(self._module)
        before, first = self._around_first_step or (last, last)
        buffers = {name for name, _ in self._module.named_buffers()}
        # Weight averaging may have swapped the weights back already.
        swapped = any(
            last.sums.get(name) != total
            for name, total in first.sums.items()
            if name not in buffers
        )
        seen = [before, first] if swapped else [before, first, last]
        volatile = [
            name
            for name in buffers - last.unsaved
            if len({snapshot.sums.get(name) for snapshot in seen}) > 1
        ]
        return Fingerprint.of(first, sorted(volatile))


class MapOfWeights:
    """Holds a map, and gives it out only while the module has the weights that it belongs to.

    A map that the user gave is the user's to vouch for. It always holds, and is not saved.
    """

    #: What the map was chosen by, if it was tuned.
    tunings: Tunings | None = None
    #: What else it depends on, if that is known.
    settings: Settings | None = None

    def __init__(self, given: CalibrationMap | None) -> None:
        self.map = given
        self.given = given is not None
        #: None for a map of unknown origin, which is tied to the first weights that it meets.
        self.weights: Fingerprint | None = None
        self._module: Callable[[], nn.Module | None] | None = None

    def watch(self, module: nn.Module) -> None:
        self._module = weakref.ref(module)

    def put(
        self,
        fitted: CalibrationMap | None,
        weights: Fingerprint | None = None,
        tunings: Tunings | None = None,
        settings: Settings | None = None,
    ) -> None:
        self.settings = settings
        self.map = fitted
        self.weights = weights
        self.given = False
        self.tunings = tunings

    def get(self, together: bool = False) -> CalibrationMap | None:
        """Sharded weights are checked in full only if all processes ask ``together``."""
        module = self._module and self._module()
        if self.map is None or self.given or module is None:
            return self.map
        now = BitSums.of(module)
        known = self.weights
        if now.sharded and not together:
            same = known is None or known.local in (None, now.checksum(known.volatile))
            return self.map if same else None
        fingerprint = Fingerprint.of(now, [] if known is None else known.volatile)
        if known is not None and fingerprint.checksum != known.checksum:
            return None
        self.weights = fingerprint
        return self.map

    def belongs_to(self, trainer: Trainer, module: nn.Module, checkpoint: dict[str, Any]) -> bool:
        """Whether a checkpoint will hold the map's weights, once any averaging has had its say."""
        state = None
        for callback in callbacks_of(trainer):
            if is_named(callback, "WeightAveraging"):
                final = dict(checkpoint)
                if "current_model_state" not in final:
                    callback.on_save_checkpoint(trainer, module, final)
                state = final["state_dict"]
        known = self.weights
        return known is not None and known.checksum == BitSums.of(module, state).whole().checksum(
            known.volatile
        )

    def state_dict(self) -> dict[str, Any]:
        if self.map is None or self.given:
            return {}
        checksum, volatile, _ = self.weights or (None, None, None)
        header: dict[str, Any] = {"version": FORMAT_VERSIONS["map"]}
        header |= {"weights": checksum, "volatile": volatile, "settings": self.settings}
        if self.tunings:
            entries = [[*key, tuning.to_dict()] for key, tuning in self.tunings.items()]
            header["tuning"] = {"version": FORMAT_VERSIONS["tuning"], "each": entries}
        return header | self.map.to_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        check_version("map", state.get("version"), "The checkpoint")
        if tuning := state.get("tuning", {}):
            check_version("tuning", tuning.get("version"), "The checkpoint")
        with reporting_damage("The checkpoint's map", "Run trainer.validate to fit it again."):
            checksum = state.get("weights")
            weights = None if checksum is None else Fingerprint(checksum, state.get("volatile"))
            tunings = {
                (name, lead): Tuning.from_dict(saved)
                for name, lead, saved in tuning.get("each", ())
            }
            self.put(
                CalibrationMap.from_dict(state), weights, tunings or None, state.get("settings")
            )

    def as_plain(self) -> dict[str, Any]:
        """All that it holds, for a callback's pickle. Unlike a checkpoint, that has a given map."""
        weights = None if self.weights is None else tuple(self.weights)
        return {
            "map": self.map,
            "given": self.given,
            "weights": weights,
            "tunings": self.tunings,
            "settings": self.settings,
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "MapOfWeights":
        fitted = cls(None)
        weights = None if plain["weights"] is None else Fingerprint(*plain["weights"])
        fitted.put(plain["map"], weights, plain["tunings"], plain["settings"])
        fitted.given = plain["given"]
        return fitted

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_module": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state["weights"], int):  # as version 0.2.0 pickled it
            self.weights = Fingerprint(state["weights"], None)
