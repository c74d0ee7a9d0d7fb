"""Calibration as the last layer of a model."""

import copy
import json
import weakref
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from dicali.core.calibrate import calibrate
from dicali.core.curves import LARGEST
from dicali.core.inputs.arrays import to_numpy
from dicali.core.inputs.groups import Label, label_array, look_up, number_groups
from dicali.core.inputs.tensors import to_tensor
from dicali.core.knowledge.bounds import finite_limits
from dicali.core.knowledge.sources import as_knowledge_table
from dicali.core.map import CalibrationMap
from dicali.core.options import parse_options
from dicali.core.samples.pool import MIN_VALUES
from dicali.support.aliases import Array, KnowledgeSource
from dicali.support.damage import require
from dicali.support.storage import FORMAT_VERSIONS, check_version, parse_json


class _Tables(NamedTuple):
    """A map as tensors, one row a group. A short row is padded so that it is never chosen."""

    #: (groups, 3, segments): where each segment starts, its value there, and its slope.
    segments: torch.Tensor
    #: (groups, 4): the bounds as float64 holds them, then as float32 does.
    limits: torch.Tensor
    #: The labels as JSON bytes, and as numbers for traced code (NaN for a string).
    labels: torch.Tensor
    numbers: torch.Tensor

    @classmethod
    def of(cls, fitted: CalibrationMap) -> "_Tables":
        """The segments are padded to a power of two, for the binary search in ``apply``."""
        curves = fitted.stack
        width = 1 << int(curves.counts.max(initial=2) - 2).bit_length()
        x, y = curves.padded(width + 1).swapaxes(0, 1)
        with np.errstate(over="ignore"):
            slopes = np.minimum(np.diff(y) / np.diff(x), LARGEST)
        segments = np.stack([x[:, :-1], y[:, :-1], slopes], axis=1)
        segments = np.where(np.isnan(x[:, None, 1:]), np.inf, segments)
        limits = [finite_limits(curves.bounds, kind) for kind in (np.float64, np.float32)]
        numbers = [label if isinstance(label, int | float) else np.nan for label in fitted.labels]
        return cls(
            segments=torch.tensor(segments),
            limits=torch.tensor(np.hstack(limits)),
            labels=torch.tensor(list(json.dumps(fitted.labels).encode()), dtype=torch.uint8),
            numbers=torch.tensor(numbers, dtype=torch.float64),
        )

    def on(self, device: torch.device) -> "_Tables":
        """In the highest precision that the device has."""
        precision = torch.float32 if device.type == "mps" else torch.float64
        return self._replace(
            segments=self.segments.to(device, precision),
            limits=self.limits.to(device, precision),
            labels=self.labels.to(device),
            numbers=self.numbers.to(device, precision),
        )

    def names(self) -> list[Label]:
        return parse_json(bytes(self.labels.cpu().tolist()), "The layer's labels")

    def checked(self) -> "_Tables":
        """These tables, unless a saved copy of them is damaged."""
        try:
            segments = self.segments.detach().cpu().double()
            limits = self.limits.detach().cpu().double()
            count = len(self.names())
            width = segments.shape[-1]
            shapes = [segments.shape, limits.shape, self.numbers.shape]
            agree = shapes == [(count, 3, width), (count, 4), (count,)]
            require(agree and width.bit_count() == 1, "their shapes disagree")
            x, y, slopes = segments.unbind(1)
            used = x != torch.inf
            finite = (x.isfinite() & y.isfinite() & (slopes >= 0))[used].all()
            require(finite and used[:, 0].all(), "a curve is not finite numbers")
            require(((x[:, 1:] >= x[:, :-1]) & (y[:, 1:] >= y[:, :-1])).all(), "a curve falls")
            require((limits[:, 0] <= limits[:, 1]).all() and not limits.isnan().any(), "bad bounds")
        except (ValueError, TypeError, IndexError) as error:
            raise ValueError(
                f"The saved tables of a KSDLayer are damaged: {error}. Fit the layer again."
            ) from error
        return self

    def apply(self, preds: torch.Tensor, row: torch.Tensor) -> torch.Tensor:
        """Map each value by its row, with operations that torch.export and ONNX both have."""
        x = preds.to(self.segments.dtype)
        width = self.segments.shape[-1]
        starts, values, slopes = (self.segments[:, field].reshape(-1) for field in range(3))
        index = row * width + torch.zeros_like(x, dtype=torch.long)
        stride = width // 2
        while stride:  # a binary search, unrolled: ONNX has no searchsorted
            index = torch.where(starts[index + stride] <= x, index + stride, index)
            stride //= 2
        y = values[index] + slopes[index] * (x - starts[index])
        column = 0 if preds.dtype == torch.float64 else 2
        low = self.limits[:, column][row]
        high = self.limits[:, column + 1][row]
        return torch.where(y < low, low, torch.where(y > high, high, y)).to(preds.dtype)


class KSDLayer(nn.Module):
    """Calibrates a model's output in evaluation mode, and passes it through in training mode.

    After ``fit`` the layer applies a fixed map, which is in its ``state_dict`` and exports with
    the model. Unfitted, it calibrates each batch as a whole. Gradients flow through the map,
    which is held fixed. The output is at least float32.

    Args:
        knowledge: As for ``calibrate``. Or a ``CalibrationMap``, which gives a fitted layer.
        **options: See ``Options``.

    >>> from dicali import Knowledge
    >>> layer = KSDLayer(Knowledge.normal(10, 2), max_steps=0).fit(torch.linspace(-1, 1, 9))
    >>> layer.eval()(torch.tensor([0.0]))
    tensor([10.])
    """

    def __init__(self, knowledge: KnowledgeSource, **options: Any) -> None:
        super().__init__()
        fitted = isinstance(knowledge, CalibrationMap)
        self.knowledge = None if fitted else as_knowledge_table(knowledge)
        self.options = parse_options(**options)
        # The tables are no buffers, since weight averaging would blend those. It does reach this
        # one, which is 0 in a new copy of the layer until that copy is made an average.
        self.register_buffer("averaged", torch.ones(()), persistent=False)
        self._original: Callable[[], KSDLayer | None] | None = None
        self._store(_Tables.of(knowledge if fitted else CalibrationMap({})))

    @property
    def fitted(self) -> bool:
        """Whether the layer holds a map."""
        self._follow_original()
        return bool(self._names)

    def fit(self, preds: Array, groups: Array = None, *, weights: Array = None) -> "KSDLayer":
        """Fit the map to uncalibrated predictions, as ``calibrate`` does, and return the layer."""
        self._store(self._calibrate(preds, groups, weights))
        self._original = None
        return self

    def forward(self, preds: torch.Tensor, groups: Array = None) -> torch.Tensor:
        """The calibrated values, in the same shape. ``groups`` is as for ``calibrate``."""
        if self.training:
            return preds
        preds = to_tensor(preds, "preds")
        if self.fitted:
            tables = self._tables
            names = self._names
        else:
            tables = self._calibrate(preds, groups).on(preds.device)
            names = tables.names()
        if names == [None]:
            return tables.apply(preds, torch.zeros_like(preds, dtype=torch.long))
        if groups is None:
            look_up(dict.fromkeys(names), [None], "map")  # which refuses, and asks for them
        if not torch.compiler.is_compiling():
            return tables.apply(preds, _rows(preds, groups, names))
        # Traced code cannot raise on a value, so there an unknown group gives NaN.
        is_column = groups.dim() == 1 and preds[0].numel() == 1
        labels = groups.reshape(preds.shape) if is_column else groups
        matches = labels[..., None].to(tables.numbers.dtype) == tables.numbers
        mapped = tables.apply(preds, matches.to(torch.int32).argmax(-1))
        return torch.where(matches.any(-1), mapped, torch.nan)

    def extra_repr(self) -> str:
        return f"fitted to {len(self._names)} group(s)" if self.fitted else "not fitted"

    @torch.compiler.disable
    def _calibrate(self, preds: Array, groups: Array, weights: Array = None) -> _Tables:
        """The tables of a map that is fitted to these very predictions."""
        if self.knowledge is None:
            raise ValueError("This KSDLayer was made from a map. To fit one, give it a knowledge.")
        values = to_numpy(preds, "preds")
        if values.size < MIN_VALUES and weights is None:
            raise ValueError(
                f"KSDLayer got {values.size} value(s), too few to have a distribution. Call "
                f"layer.fit(preds) on at least {MIN_VALUES}; it then takes batches of any size."
            )
        options = asdict(self.options)
        result = calibrate(preds, self.knowledge, groups=groups, weights=weights, **options)
        return _Tables.of(result.map)

    def _store(self, tables: _Tables) -> None:
        device = self.get_buffer("averaged").device
        with torch.inference_mode(False):  # a map fitted during validation must allow autograd
            self._tables = _Tables(*(table.clone() for table in tables.on(device)))
        self._names = tables.names()

    def _follow_original(self) -> None:
        """An averaged copy has the map of the layer that it averages, whenever that is fitted."""
        if torch.compiler.is_compiling() or self._original is None:
            return
        original = self._original()
        if original is not None and self.get_buffer("averaged") and original.fitted:
            device = self.get_buffer("averaged").device
            self._tables = original._tables.on(device)
            self._names = original._names

    def _apply(self, fn: Callable[..., torch.Tensor], recurse: bool = True) -> "KSDLayer":
        """Follow the model to another device, but not to a lower precision."""
        super()._apply(fn, recurse)
        self._store(self._tables)
        return self

    def _save_to_state_dict(
        self, destination: dict[str, torch.Tensor], prefix: str, keep_vars: bool
    ) -> None:
        self._follow_original()
        destination[prefix + "version"] = torch.tensor(FORMAT_VERSIONS["layer"])
        for name, table in self._tables._asdict().items():
            destination[prefix + name] = table.clone()

    def _load_from_state_dict(
        self,
        state_dict: dict[str, torch.Tensor],
        prefix: str,
        metadata: dict,
        strict: bool,
        missing: list[str],
        *args: list[str],
    ) -> None:
        version_key = prefix + "version"
        table_keys = [prefix + name for name in _Tables._fields]
        keys = [version_key, *table_keys]
        missing += [key for key in keys if key not in state_dict]
        if version_key in state_dict:
            check_version("layer", int(state_dict[version_key]), "The state_dict")
        if all(key in state_dict for key in table_keys):
            self._store(_Tables(*(state_dict[key] for key in table_keys)).checked())
        rest = {key: value for key, value in state_dict.items() if key not in keys}
        super()._load_from_state_dict(rest, prefix, metadata, strict, missing, *args)

    def __deepcopy__(self, memo: dict[int, Any]) -> "KSDLayer":
        twin = memo[id(self)] = type(self).__new__(type(self))
        vars(twin).update(copy.deepcopy(self.__getstate__(), memo))
        twin.averaged = torch.zeros_like(self.get_buffer("averaged"))
        twin._original = weakref.ref(self)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        self._follow_original()
        return super().__getstate__() | {"_original": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._buffers.pop("version", None) is not None:  # pickled with its tables as buffers
            tables: Any = [self._buffers.pop(name) for name in _Tables._fields]
            self._tables = _Tables(*tables)
            self.register_buffer("averaged", self._tables.limits.new_ones(()), persistent=False)
            self._original = None
        self._tables.checked()


def _rows(preds: torch.Tensor, groups: Array, names: list[Label]) -> torch.Tensor:
    """The row of each value's group in the tables."""
    given = label_array(groups, preds)
    table = {name: row for row, name in enumerate(names)}
    try:
        labels, codes = number_groups(np.broadcast_to(np.float32(0), preds.shape), given)
        row_of_label = look_up(table, labels, "map")
    except ValueError:  # which is no fault if those values are NaN, and only then are they copied
        labels, codes = number_groups(to_numpy(preds, "preds"), given)
        row_of_label = look_up(table, labels, "map")
    rows = np.array([*row_of_label, 0])[0 if codes is None else codes]
    return torch.as_tensor(rows, device=preds.device)
