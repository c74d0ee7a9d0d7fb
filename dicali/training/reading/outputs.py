"""Put calibrated values back into a step's outputs, where those are known to be the predictions.

An output is known to be the predictions if it has the very same values in the same order. It may
instead equal the tensor that ``extract`` picked them from, or one call of the captured submodule,
or be a view of such a call. Nothing else is ever replaced.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from dicali.support.aliases import Array, Nested
from dicali.training.reading.batches import ARRAYS, arrays_in, with_replaced
from dicali.training.reading.steps import Call

#: For each element of an output, its flat index among the predictions, or −1 if it is none of
#: them. None stands for all of the predictions, in their order.
Index = torch.Tensor | None


@dataclass
class Placement:
    """Which of the arrays in a step's outputs hold predictions, by their order there."""

    indices: dict[int, Index]

    @classmethod
    def find(
        cls,
        outputs: Nested,
        preds: torch.Tensor,
        calls: Sequence[Call],
        pick: Callable[[Sequence[Nested]], torch.Tensor],
        join: Callable[[Sequence[torch.Tensor]], torch.Tensor],
    ) -> "Placement":
        """``pick`` made ``preds`` of the calls' copies, and ``join`` joins a tensor of each."""
        leaves = dict(enumerate(arrays_in(outputs)))
        lives = [leaf for call in calls for leaf in arrays_in(call.live)]
        equal = [place for place, leaf in leaves.items() if _equal(leaf, preds)]
        if equal:  # where the original is returned too, a copy was made on purpose and is left
            originals = [
                place
                for place in equal
                if any(leaves[place] is original for original in [preds, *lives])
            ]
            named = [place for place in originals if leaves[place] is preds]
            return cls(dict.fromkeys(named or originals or equal))
        indices: dict[int, Index] = {}
        for live, values, index in _parts_with_predictions(preds, calls, pick, join):
            for place, leaf in leaves.items():
                if _equal(leaf, values):
                    indices.setdefault(place, index)
                elif _is_view(leaf, live) and _equal(live, values):
                    offset = leaf.storage_offset() - live.storage_offset()
                    laid_out = torch.empty_strided(live.shape, live.stride(), dtype=index.dtype)
                    view = laid_out.copy_(index).as_strided(leaf.shape, leaf.stride(), offset)
                    indices.setdefault(place, view)
        return cls(indices)

    def write(
        self, outputs: Nested, values: torch.Tensor, where: torch.Tensor | None = None
    ) -> Nested:
        """A copy of ``outputs`` with new ``values``, or with those ``where`` a mask is true."""
        places = itertools.count()

        def replace(leaf: Array) -> Array:
            place = next(places)
            if place not in self.indices:
                return leaf
            new = _overwritten(_as_tensor(leaf), self.indices[place], values, where)
            return new if isinstance(leaf, torch.Tensor) else new.numpy()

        return with_replaced(outputs, ARRAYS, replace)

    def same_as(self, other: "Placement") -> bool:
        def same(a: Index, b: Index) -> bool:
            return a is b if a is None or b is None else torch.equal(a, b)

        mine = self.indices
        theirs = other.indices
        return list(mine) == list(theirs) and all(map(same, mine.values(), theirs.values()))


def _overwritten(
    old: torch.Tensor, index: Index, values: torch.Tensor, where: torch.Tensor | None
) -> torch.Tensor:
    """One output, with new values for those of its elements that are predictions."""
    new = values.to(old.device)
    is_new = where
    if index is not None:
        is_new = index >= 0
        if where is not None:
            is_new &= where.expand(values.shape).reshape(-1)[index]
        new = new.reshape(-1)[index.to(old.device)]
    new = new.to(torch.promote_types(old.dtype, new.dtype))
    if is_new is not None:
        new = torch.where(is_new.to(old.device), new, old.reshape(new.shape))
    return new.reshape(old.shape)


def _parts_with_predictions(
    preds: torch.Tensor,
    calls: Sequence[Call],
    pick: Callable[[Sequence[Nested]], torch.Tensor],
    join: Callable[[Sequence[torch.Tensor]], torch.Tensor],
) -> Iterator[tuple[Array, torch.Tensor, torch.Tensor]]:
    """Each tensor that holds some of the predictions: itself, its values, and its ``Index``.

    To see what ``pick`` takes, it is given tensors whose elements are numbered. The answer counts
    only if the elements of those numbers really are the predictions.
    """
    tensors: list[torch.Tensor] = []

    def numbered(leaf: Array) -> Array:
        start = sum(tensor.numel() for tensor in tensors)
        tensors.append(_as_tensor(leaf) if _is_real(leaf) else torch.empty(0))
        if not _is_real(leaf):
            return leaf
        numbers = torch.arange(start, start + tensors[-1].numel()).reshape(leaf.shape)
        return numbers if isinstance(leaf, torch.Tensor) else numbers.numpy()

    try:
        numbers = pick([with_replaced(call.copy, ARRAYS, numbered) for call in calls])
        flat = torch.cat([tensor.reshape(-1).to(preds) for tensor in tensors])
        numbers = numbers.reshape(-1).long()
        in_range = numbers.min() >= 0 and numbers.max() < flat.numel()
    except Exception:  # the user's function needs real values, so it computes and does not pick
        return
    if not (in_range and _equal(flat[numbers.to(flat.device)], preds)):
        return
    owners = torch.full(flat.shape, -1).index_copy(0, numbers, torch.arange(numbers.numel()))
    sizes = [tensor.numel() for tensor in tensors]
    indices = list(map(torch.Tensor.reshape_as, owners.split(sizes), tensors))
    lives = [leaf for call in calls for leaf in arrays_in(call.live)]
    holding = [number for number, index in enumerate(indices) if (index >= 0).any()]
    for number in holding:
        yield lives[number], tensors[number], indices[number]
    if len(holding) == len(calls) > 1:  # the step may return its calls joined
        yield None, join([tensors[n] for n in holding]), join([indices[n] for n in holding])


def _is_real(leaf: Array) -> bool:
    return leaf.is_floating_point() if isinstance(leaf, torch.Tensor) else leaf.dtype.kind == "f"


def _as_tensor(leaf: Array) -> torch.Tensor:
    return leaf if isinstance(leaf, torch.Tensor) else torch.from_numpy(np.array(leaf))


def _equal(leaf: Array, values: torch.Tensor) -> bool:
    """Whether they have the same values in the same order, as far as the leaf's type holds them."""
    if leaf is values:
        return True
    if not _is_real(leaf) or np.prod(leaf.shape) != values.numel():
        return False
    tensor = _as_tensor(leaf).to(values.device).reshape(values.shape)
    return bool(
        torch.isclose(tensor, values.to(tensor.dtype), rtol=0, atol=0, equal_nan=True).all()
    )


def _is_view(leaf: Array, whole: Array) -> bool:
    """Whether ``leaf`` lies within the memory of a tensor that has no gaps."""
    if not all(type(array) is torch.Tensor and array.numel() for array in (leaf, whole)):
        return False

    def span(tensor: torch.Tensor) -> range:
        pairs = zip(tensor.shape, tensor.stride(), strict=True)
        length = 1 + sum((size - 1) * stride for size, stride in pairs)
        return range(tensor.storage_offset(), tensor.storage_offset() + length)

    shared = leaf.untyped_storage().data_ptr() == whole.untyped_storage().data_ptr()
    inside = span(leaf)[0] in span(whole) and span(leaf)[-1] in span(whole)
    return shared and inside and leaf.dtype == whole.dtype and len(span(whole)) == whole.numel()
