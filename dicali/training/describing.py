"""Describe a model, its data or an argument in the same words in every run, to notice a change."""

import argparse
import dataclasses
import functools
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import CodeType, FunctionType, SimpleNamespace

import numpy as np
import torch
from numpy.typing import NDArray
from pandas.util import hash_array
from torch import nn

from dicali.core.inputs.arrays import as_array
from dicali.core.inputs.tensors import stored_values
from dicali.support.aliases import Array, Nested
from dicali.training.checks import is_named
from dicali.training.reading.batches import arrays_in

_PLAIN = (str, bytes, bool, int, float, np.number, type(None), Path, torch.dtype)
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
)
#: How many objects deep an object's attributes are followed.
_DEPTH = 3
#: A mapping with more entries than this holds data.
_MOST_SETTINGS = 200
_NAMES_OF_SETTINGS = ("args", "cfg", "conf", "config", "hparams", "options", "params", "settings")


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def is_users_own(kind: type) -> bool:
    """Whether a class is of a script or a notebook, and not of an installed library."""
    if kind.__module__ in sys.builtin_module_names:
        return False
    path = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return not (path or "").startswith(_LIBRARY_FOLDERS)


def row_hashes(batches: Iterable[Nested]) -> NDArray:
    """A number for each row, which changes with any value, or with which inputs a target has."""
    hashes = [np.empty(0, np.uint64)]
    for batch in batches:
        columns_by_length: dict[int, list[NDArray]] = {}
        for array in arrays_in(batch):
            values = np.atleast_1d(_on_host(array))
            flat = values.reshape(-1).astype(values.dtype if values.dtype.kind in "fiu" else object)
            if flat.size:
                columns = hash_array(flat).reshape(len(values), -1)
                columns_by_length.setdefault(len(values), []).append(columns)
        for columns_of_rows in columns_by_length.values():
            table = np.hstack(columns_of_rows)
            factors = hash_array(np.arange(1, table.shape[1] + 1))
            hashes.append(hash_array(table @ factors))
    return np.concatenate(hashes)


def _on_host(array: Array) -> NDArray:
    if isinstance(array, torch.Tensor):
        array = stored_values(array.detach()).resolve_conj()
    return as_array(array, "a batch")


def describe_weights(model: nn.Module) -> str:
    """Rounded, since random numbers differ in their last digits between processors."""
    return " ".join(
        f"{name} {np.abs(_on_host(tensor)).sum(dtype=float):.4g}"
        for name, tensor in model.state_dict().items()
        if isinstance(tensor, torch.Tensor) and not nn.parameter.is_lazy(tensor)
    )


def describe_settings(model: nn.Module, depth: int = _DEPTH) -> str:
    """The hyperparameters and public attributes of an untrained model and of all its layers."""
    parts = [describe(dict(getattr(model, "hparams", {})), depth)]
    for layer in model.modules():
        public = {name: value for name, value in vars(layer).items() if not name.startswith("_")}
        parts.append(describe(public, depth))
    return " ".join(parts)


def describe_code(model: nn.Module) -> str:
    return " ".join(map(_describe_class, dict.fromkeys(map(type, model.modules()))))


def describe(value: object, depth: int = _DEPTH, within: tuple[int, ...] = ()) -> str:
    """Any argument in words that are the same in every run, and so have no address in them.

    ``within`` has the ids of the collections around the value, one of which it may itself be.
    """
    if isinstance(value, _PLAIN):
        return repr(value)
    if id(value) in within:
        return "..."
    if isinstance(value, np.ndarray | torch.Tensor):
        return f"{tuple(value.shape)} {row_hashes([[_on_host(value).reshape(1, -1)]]).sum()}"
    if isinstance(value, CodeType):
        constants = [describe(constant) for constant in value.co_consts]
        return repr((value.co_code, value.co_names, constants))
    describe_item = functools.partial(describe, depth=depth, within=(*within, id(value)))
    if isinstance(value, set | frozenset):
        return str(sorted(map(describe_item, value)))
    if isinstance(value, list | tuple) or is_named(value, "ListConfig"):
        return str([describe_item(item) for item in value])  # type: ignore[attr-defined]
    if _is_configuration(value) and depth:
        fields = _fields_of(value).items()
        settings = {name: field for name, field in fields if not isinstance(field, Path)}
        return _describe_class(type(value)) + describe_item(settings)
    if isinstance(value, Mapping):
        return str({describe(key): describe_item(item) for key, item in value.items()})
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords], depth)
    if isinstance(value, FunctionType):
        return _describe_function(value, depth)
    if isinstance(value, type) or inspect.isroutine(value) or inspect.ismodule(value):
        return getattr(value, "__name__", "")
    if isinstance(value, nn.Module):
        return describe_settings(value, depth - 1) + describe_weights(value) if depth else ""
    # Lists and arrays in an object are more often its records than its settings.
    settings = {
        name: attribute
        for name, attribute in getattr(value, "__dict__", {}).items()
        if isinstance(attribute, (*_PLAIN, tuple)) and not isinstance(attribute, Path)
    }
    return _describe_class(type(value)) + describe(settings, 0) if depth else type(value).__name__


def describe_data_settings(datamodule: object, hooks: Iterable[str]) -> str:
    """What may change a batch late in a training. Paths and counts of workers may differ."""
    attributes = vars(datamodule) | dict(getattr(datamodule, "hparams", {}))
    functions = [getattr(type(datamodule), hook, None) for hook in hooks]
    return describe([_real_numbers_in(attributes), functions])


def _is_configuration(value: object) -> bool:
    """Whether this is an object that people keep settings in."""
    is_dataclass = dataclasses.is_dataclass(value) and not isinstance(value, type | nn.Module)
    is_namespace = isinstance(value, argparse.Namespace | SimpleNamespace)
    return is_dataclass or is_namespace or is_named(value, "BaseModel")


def _fields_of(configuration: object) -> dict[str, object]:
    if dataclasses.is_dataclass(configuration):
        names = [field.name for field in dataclasses.fields(configuration)]
        return {name: getattr(configuration, name, None) for name in names}
    return vars(configuration)


def _real_numbers_in(value: object, depth: int = _DEPTH) -> object:
    """The floats of nested settings, by name. Unlike whole numbers, they are seldom counters."""
    if isinstance(value, float):
        return value
    entries = _fields_of(value) if _is_configuration(value) else value
    if not isinstance(entries, Mapping) or not depth or len(entries) > _MOST_SETTINGS:
        return None
    numbers = {key: _real_numbers_in(entry, depth - 1) for key, entry in entries.items()}
    return {key: number for key, number in numbers.items() if number is not None} or None


def _describe_class(kind: type) -> str:
    functions = [
        member
        for ancestor in kind.__mro__
        if not ancestor.__module__.startswith(("torch.", "lightning.", "pytorch_lightning."))
        for _, member in sorted(vars(ancestor).items())
        if isinstance(member, FunctionType)
    ]
    return kind.__name__ + describe(functions)


def _describe_function(function: FunctionType, depth: int) -> str:
    """Its code, since a notebook has no source, and the helpers and constants that it reads."""
    function = inspect.unwrap(function)
    code = getattr(function, "__code__", None)
    if code is None or not depth or code.co_filename.startswith(_LIBRARY_FOLDERS):
        return describe(code)
    outer = {name: function.__globals__.get(name) for name in code.co_names}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            outer[name] = cell.cell_contents
        except ValueError:  # the variable has no value yet
            continue
    # A flag or a counter may change between two runs of one comparison.
    constants = {
        name: value
        for name, value in outer.items()
        if isinstance(value, float | FunctionType)
        or (name.isupper() and type(value) in (int, str, tuple))
    }
    for name in sorted(outer.keys() - constants.keys()):
        is_settings = name.isupper() or name in _NAMES_OF_SETTINGS
        if is_settings and (numbers := _real_numbers_in(outer[name])):
            constants[name] = numbers
    return describe([code, constants], depth - 1)
