"""A forward pass on unlabelled inputs that leaves no trace of them in the training."""

import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import copy, deepcopy
from enum import Enum

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn
from torch.utils.data import Dataset

from dicali.training.describing import is_users_own
from dicali.training.generators import Generator

#: The attributes in which torch keeps a layer's tensors, children and hooks.
_OF_TORCH = set(vars(nn.Module()))
_COLLECTIONS = (list, dict, set, deque)
#: State is sought so many collections or objects deep, and in collections of at most so many items.
_DEPTH = 3
_MOST_ITEMS = 32
#: A larger array is taken for data, and is not copied, unless it is a layer's own tensor.
_MOST_VALUES = 2**16


@contextmanager
def leaving_no_trace(module: LightningModule, datamodule: object = None) -> Iterator[None]:
    """Let a forward pass change no buffer, attribute or random state of the training.

    Layers with running statistics use those, as they will when the model is evaluated.
    """
    with ExitStack() as undo:
        copies = _Copies(undo)
        copies.give_to_layers(module)
        if datamodule is not None:
            copies.give_to(datamodule, _DEPTH)
        with isolate_rng(include_cuda=module.device.type == "cuda"):
            yield


@contextmanager
def refusing_recomputed_statistics(module: nn.Module) -> Iterator[None]:
    """Activation checkpointing runs a layer again in the backward pass, when no copy shields it."""

    def refuse(name: str) -> None:
        if torch.compiler.is_compiling():
            return
        callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
        if "torch.utils.checkpoint" in callers:
            raise ValueError(
                f"{name} keeps running statistics and is under activation checkpointing, so the "
                "backward pass would feed it the unlabelled inputs. Turn checkpointing off for it, "
                "use GroupNorm there, or take the term on the training batches."
            )

    with ExitStack() as undo:
        for name, layer in module.named_modules():
            is_scripted = isinstance(layer, torch.jit.ScriptModule)  # which takes no hooks
            if layer.training and getattr(layer, "track_running_stats", False) and not is_scripted:
                hook = layer.register_forward_pre_hook(lambda *_, name=name: refuse(name))
                undo.callback(hook.remove)
        yield


class _Copies:
    """Lets objects work on copies of what they may change in place, until ``undo`` is closed.

    The originals could not simply be set back afterwards, since a backward pass needs both.
    """

    def __init__(self, undo: ExitStack) -> None:
        self._undo = undo
        self._served: set[int] = set()

    def give_to_layers(self, network: nn.Module) -> None:
        layers = [layer for layer in network.modules() if id(layer) not in self._served]
        self._served.update(map(id, layers))
        for layer in layers:
            self._give_to_layer(layer)

    def give_to(self, holder: object, depth: int) -> None:
        """For an object that is no layer, such as a DataModule or a user's own scaler."""
        if id(holder) not in self._served:
            self._served.add(id(holder))
            for name, value in self._kept_attributes(holder).items():
                vars(holder)[name] = self._copy_of(value, depth - 1)

    def _give_to_layer(self, layer: nn.Module) -> None:
        """Give a layer copies of all that a forward pass could change in it."""
        attributes = self._kept_attributes(layer)
        for name in attributes.keys() - _OF_TORCH:
            value = attributes[name]
            if isinstance(value, torch.Tensor):
                vars(layer)[name] = _cloned(value)
            else:
                vars(layer)[name] = self._copy_of(value, _DEPTH)

        def replace(name: str, original: object, stand_in: object) -> None:
            self._undo.callback(setattr, layer, name, original)
            setattr(layer, name, stand_in)

        for name, buffer in list(layer.named_buffers(recurse=False)):
            replace(name, buffer, _cloned(buffer))
        # A user's layer may keep running statistics as frozen parameters. torch's own never do.
        if not type(layer).__module__.startswith("torch."):
            for name, weights in list(layer.named_parameters(recurse=False)):
                if type(weights) is nn.Parameter and not weights.requires_grad:
                    replace(name, weights, nn.Parameter(weights.clone(), requires_grad=False))
        if getattr(layer, "track_running_stats", False):
            replace("training", layer.training, False)

    def _kept_attributes(self, holder: object) -> dict[str, object]:
        """An object's attributes, which ``undo`` will give back to it, with none added."""
        attributes = dict(vars(holder))

        def restore() -> None:
            for name in vars(holder).keys() - attributes.keys():
                del vars(holder)[name]
            vars(holder).update(attributes)

        self._undo.callback(restore)
        return attributes

    def _copy_of(self, value: object, depth: int) -> object:
        """What stands in for a value. An object stays itself, and is given copies in its turn."""
        if isinstance(value, torch.Tensor):
            is_small = not isinstance(value, nn.Parameter) and value.numel() <= _MOST_VALUES
            return value.clone() if is_small else value
        if isinstance(value, np.ndarray):
            return value.copy() if value.size <= _MOST_VALUES else value
        if isinstance(value, Generator):
            return deepcopy(value)
        if type(value) in _COLLECTIONS:
            return self._copy_of_collection(value, depth)  # type: ignore[arg-type]
        if isinstance(value, nn.Module):
            self.give_to_layers(value)
        elif depth > 0 and _may_keep_state(value):
            self.give_to(value, depth)
        return value

    def _copy_of_collection(self, items: list | dict | set | deque, depth: int) -> object:
        if depth > 0 and len(items) <= _MOST_ITEMS:
            if isinstance(items, dict):
                return {key: self._copy_of(item, depth - 1) for key, item in items.items()}
            if isinstance(items, list):
                return [self._copy_of(item, depth - 1) for item in items]
        return copy(items)


def _may_keep_state(value: object) -> bool:
    """Whether this is an object of the user's own class, other than a dataset."""
    is_other = isinstance(value, Dataset | Enum | type)
    return hasattr(value, "__dict__") and is_users_own(type(value)) and not is_other


def _cloned(tensor: torch.Tensor) -> torch.Tensor:
    return tensor if nn.parameter.is_lazy(tensor) else tensor.clone()
