"""Names for arguments that take so many types that only a check at run time can tell them."""

from collections.abc import Callable
from typing import Any, TypeAlias

#: A tensor, an ndarray, a list, or an array of xarray, pandas or dask.
Array: TypeAlias = Any
#: A ``Knowledge``, samples, a distribution, a saved file's path, or a mapping by group of these.
KnowledgeSource: TypeAlias = Any
#: Whatever a data loader yields, or a step returns.
Nested: TypeAlias = Any
#: The name of a dimension, or several.
Dims: TypeAlias = Any
#: From a step's or a submodule's outputs, and the batch, to the predictions.
Extract: TypeAlias = Callable[[Nested, Nested], Nested]
#: A pair of a lower and an upper bound, of which either may be None, or a mapping by variable.
GivenBounds: TypeAlias = Any
#: A ``DataLoader``, or anything else that Lightning can draw batches from.
Loader: TypeAlias = Any
#: A DataArray or a Dataset of samples, or any ``KnowledgeSource``, or a mapping by variable.
Reference: TypeAlias = Any
#: A key, an index, a dotted path or a function, which picks a part of a batch. For groups and
#: weights it may also be one array that serves every batch.
Selector: TypeAlias = Any
#: A pair of a mean and a standard deviation, a function of a tensor, or a function's dotted path.
Unscaling: TypeAlias = Any
