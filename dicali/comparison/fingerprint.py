"""Digests of what a comparison's results depend on, so that it resumes only the same one."""

import hashlib
import inspect
from typing import Any

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from pandas.util import hash_array
from torch import nn

from dicali.core.inputs.arrays import as_array


def of_rows(loader: Any) -> str:
    """Changes with any value, or with which inputs a target has, but not with the rows' order."""
    total = 0
    for batch in loader:
        arrays: list[Any] = []
        apply_to_collection(batch, (torch.Tensor, np.ndarray), arrays.append)
        by_length: dict[int, list[Any]] = {}
        for each in (np.atleast_1d(as_array(array, "a batch")) for array in arrays):
            flat = each.reshape(-1).astype(each.dtype if each.dtype.kind in "fiu" else object)
            if flat.size:
                by_length.setdefault(len(each), []).append(hash_array(flat).reshape(len(each), -1))
        for columns in by_length.values():
            table = np.hstack(columns)
            rows = table @ hash_array(np.arange(1, table.shape[1] + 1))
            total += int(hash_array(rows).sum())
    return str(total % 2**64)


def of_model(model: nn.Module) -> str:
    """Changes with the starting weights, or with the code of any class that is not torch's."""
    digest = hashlib.sha256()
    for name, tensor in model.state_dict().items():
        if isinstance(tensor, torch.Tensor) and not nn.parameter.is_lazy(tensor):
            # Rounded, since random numbers differ in their last digits between processors.
            digest.update(f"{name} {tensor.double().abs().sum():.4g}".encode())
    for kind in dict.fromkeys(kind for each in model.modules() for kind in type(each).__mro__):
        if not kind.__module__.startswith(("torch.", "lightning.")):
            for _, function in sorted(vars(kind).items()):
                if inspect.isfunction(function):
                    code = getattr(inspect.unwrap(function), "__code__", None)
                    digest.update(of_code(code).encode())
    return digest.hexdigest()


def of_code(value: Any) -> str:
    """Code or one of its constants, without addresses or line numbers. A notebook has no source."""
    if inspect.iscode(value):
        return repr((value.co_code, value.co_names, [*map(of_code, value.co_consts)]))
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)
