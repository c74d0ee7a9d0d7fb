"""The edge of the core: take a user's array, and give the same kind back."""

import sys
from collections.abc import Iterator, Sequence
from numbers import Number

import numpy as np
from numpy.typing import NDArray

from dicali.support.aliases import Array

#: Values handled at a time, so that temporaries stay in the processor's cache.
CHUNK = 32_000


def is_a(value: object, module: str, *names: str) -> bool:
    """``isinstance`` for a library's classes, without importing a library that is not in use."""
    library = sys.modules.get(module)
    return any(isinstance(value, getattr(library, name, ())) for name in names)


def is_tensor(value: object) -> bool:
    return is_a(value, "torch", "Tensor")


def as_array(values: Array, name: str) -> NDArray:
    """``values`` as an array of any type, masked if it or any part of it is masked."""
    if is_a(values, "torch.masked", "MaskedTensor"):
        hidden = ~as_array(values.get_mask(), name)
        return np.ma.masked_array(as_array(values.get_data(), name), hidden)
    if is_tensor(values):
        values = values.detach().cpu()
        narrow = values.is_floating_point() and values.element_size() < 4
        return (values.float() if narrow else values).numpy()
    if is_a(values, "dask.array", "Array"):
        values = values.compute()
    try:
        nested = isinstance(values, Sequence) and not isinstance(values, str | bytes)
        if nested and not all(issubclass(kind, Number | str) for kind in set(map(type, values))):
            parts = [as_array(part, name) for part in values]
            return np.ma.stack(parts) if any(map(np.ma.isMaskedArray, parts)) else np.array(parts)
        return np.asanyarray(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} is not one array ({error}). Stack or concatenate it.") from error


def to_numpy(values: Array, name: str) -> NDArray:
    """``values`` as float32 or float64, NaN where masked. It may be no copy: never write to it."""
    array = as_array(values, name)
    if array.dtype.kind not in "fiub":
        raise TypeError(
            f"{name} is a {type(values).__name__} of {array.dtype}. "
            "Pass a tensor or an array of real numbers."
        )
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    array = array.astype(np.float32 if single else np.float64, copy=False)
    return np.asarray(np.ma.filled(array, np.nan))


def like(result: NDArray, original: Array) -> Array:
    """``result`` as a tensor on the same device, a masked array or an ndarray, as given."""
    if is_tensor(original):
        tensor = sys.modules["torch"].from_numpy(result).to(original.device)
        if is_a(original, "torch.masked", "MaskedTensor"):
            return type(original)(tensor, original.get_mask().expand(tensor.shape))
        return tensor
    if type(original) is np.ndarray or not np.isnan(result).any():
        array = original
    else:  # a mask may be hidden in a list, a file or a dask array
        array = as_array(original, "preds")
    if not np.ma.isMaskedArray(array):
        return result
    fill = array.fill_value if array.dtype.kind == "f" and array is not np.ma.masked else None
    mask = np.broadcast_to(np.ma.getmaskarray(array), result.shape)  # draws add an axis
    return np.ma.masked_array(result, mask.copy(), fill_value=fill)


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
        held = f"only {count} value(s)" if count else "no values (it is empty or all NaN)"
        raise ValueError(f"{name} has {held}. Pass at least {at_least} that are not NaN.")


def same_when_squeezed(a: tuple[int, ...], b: tuple[int, ...]) -> bool:
    return [n for n in a if n != 1] == [n for n in b if n != 1]


def chunks(size: int, step: int = CHUNK) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, size, step))
