"""Names for arguments that take so many types that only a check at run time can tell them."""

from typing import Any, TypeAlias

#: A tensor, an ndarray, a list, or an array of xarray, pandas or dask.
Array: TypeAlias = Any
#: A ``Knowledge``, samples, a distribution, a saved file's path, or a mapping by group of these.
KnowledgeSource: TypeAlias = Any
#: Whatever a data loader yields, or a step returns.
Nested: TypeAlias = Any
