"""The edge of the core: take a user's array, and give the same kind back."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

#: Values handled at a time, so that temporaries stay in the processor's cache.
CHUNK = 32_000


def to_numpy(values: Any, name: str) -> NDArray:
    """``values`` as float32 or float64, without a copy where possible. Never write to it."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        if values.is_floating_point() and values.dtype != torch.float64:
            values = values.float()
        values = values.numpy()
    try:
        array = np.asanyarray(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} is not one array ({error}). Stack or concatenate it.") from error
    if array.dtype.kind not in "fiub":
        raise TypeError(
            f"{name} is a {type(values).__name__} of {array.dtype}. "
            "Pass a tensor or an array of real numbers."
        )
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    array = array.astype(np.float32 if single else np.float64, copy=False)
    return np.asarray(np.ma.filled(array, np.nan))


def to_tensor(values: Any, name: str) -> torch.Tensor:
    """``values`` as a float32 or float64 tensor that keeps its autograd graph."""
    if not isinstance(values, torch.Tensor) or values.is_complex():
        return torch.from_numpy(to_numpy(values, name).copy())
    if values.dtype == torch.float64 or not values.is_floating_point():
        return values.double()
    return values.float()


def like(result: NDArray, original: Any) -> Any:
    """``result`` as a tensor on the same device, a masked array or an ndarray, as given."""
    if isinstance(original, torch.Tensor):
        return torch.from_numpy(result).to(original.device)
    if isinstance(original, np.ma.MaskedArray):
        return np.ma.masked_array(result, np.ma.getmaskarray(original).copy())
    return result


def refuse_infinite(values: NDArray, name: str) -> None:
    count = np.count_nonzero(np.isinf(values))
    if count:
        raise ValueError(
            f"{name} has {count} infinite value(s). Replace them with NaN, which is ignored."
        )


def valid_values(values: NDArray, name: str, *, at_least: int = 0) -> NDArray:
    """The values that are not NaN, flat and in order."""
    flat = values.reshape(-1)
    finite = np.isfinite(flat)
    if not finite.all():
        refuse_infinite(flat, name)
        flat = flat[finite]
    require_values(flat.size, name, at_least)
    return flat


def require_values(count: int, name: str, at_least: int = 1) -> None:
    if count < at_least:
        found = f"only {count} value(s)" if count else "no values (it is empty or all NaN)"
        raise ValueError(f"{name} has {found}. Pass at least {at_least} that are not NaN.")


def chunks(size: int, step: int = CHUNK) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, size, step))


def exp2_(exponents: NDArray) -> NDArray:
    """2**x in place, for a contiguous array.

    torch's is vectorised where NumPy's is not, and stays on one thread for a chunk this small.
    """
    if exponents.size <= 1024:  # too few to repay the call into torch
        return np.exp2(exponents, out=exponents)
    flat = exponents.reshape(-1)
    for part in chunks(flat.size):
        torch.from_numpy(flat[part]).exp2_()
    return exponents
