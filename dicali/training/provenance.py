"""Tie a map to the weights whose predictions it was fitted to."""

import itertools
import weakref
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import nn

from dicali.core.map import CalibrationMap
from dicali.support.storage import FORMAT_VERSIONS, check_version, reporting_damage
from dicali.training.checks import callbacks_of, is_named


class MapOfWeights:
    """Holds a map, and gives it out only while the module has the weights that it belongs to.

    A map that the user gave is the user's to vouch for. It always holds, and is not saved.
    """

    def __init__(self, given: CalibrationMap | None) -> None:
        self.map, self.given = given, given is not None
        #: None for a map of unknown origin, which is tied to the first weights that it meets.
        self.weights: int | None = None
        self._module: Callable[[], nn.Module | None] | None = None

    def watch(self, module: nn.Module) -> None:
        self._module = weakref.ref(module)

    def put(self, fitted: CalibrationMap | None, weights: int | None = None) -> None:
        self.map, self.weights, self.given = fitted, weights, False

    def get(self) -> CalibrationMap | None:
        module = self._module and self._module()
        if self.map is None or self.given or module is None:
            return self.map
        now = fingerprint(module)
        self.weights = now if self.weights is None else self.weights
        return self.map if now == self.weights else None

    def state_dict(self) -> dict[str, Any]:
        if self.map is None or self.given:
            return {}
        return {"version": FORMAT_VERSIONS["map"], "weights": self.weights, **self.map.to_dict()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        check_version("map", state.get("version"), "The checkpoint")
        with reporting_damage("The checkpoint's map", "Run trainer.validate to fit it again."):
            self.put(CalibrationMap.from_dict(state), state.get("weights"))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_module": None}


def fingerprint(module: nn.Module, state: Mapping[str, Any] | None = None) -> int:
    """A checksum of the parameters and running statistics, or of their entries in ``state``.

    Each tensor's bits are summed where it is, so even a large model takes little time.
    """
    sums = []
    for name, own in itertools.chain(module.named_parameters(), module.named_buffers()):
        tensor = (state or {}).get(name, own)
        if not nn.parameter.is_lazy(tensor) and (tensor.is_floating_point() or tensor.is_complex()):
            local = getattr(tensor, "to_local", tensor.detach)().detach()
            real = torch.view_as_real(local.resolve_conj()) if local.is_complex() else local
            values = real.coalesce().values() if real.is_sparse else real
            sums.append(int(values.float().view(torch.int32).sum()))
    return zlib.crc32(repr(sums).encode())


def saved_fingerprint(trainer: Trainer, module: nn.Module, checkpoint: dict[str, Any]) -> int:
    """That of the weights which a checkpoint will hold, after weight averaging has had its say."""
    for callback in callbacks_of(trainer):
        if is_named(callback, "WeightAveraging"):
            final = dict(checkpoint)
            if "current_model_state" not in final:
                callback.on_save_checkpoint(trainer, module, final)
            return fingerprint(module, final["state_dict"])
    return fingerprint(module)
