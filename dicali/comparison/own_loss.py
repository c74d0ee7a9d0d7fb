"""Check a guess of the predictions and the labels against what the module's own loss compares."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dicali.support.aliases import Nested
from dicali.training.reading.batches import arrays_in

#: Keeping more of a step's differences would cost memory, and its loss is among the last.
_MOST_KEPT = 16


class Difference(NamedTuple):
    """The two sides of a subtraction or a loss. Each is sorted, so that its shape plays no part."""

    first: Tensor
    second: Tensor
    #: Whether the first side alone has a gradient, as predictions beside their labels have.
    is_trained: bool


class DifferenceWatch(TorchFunctionMode):
    """Keeps the last differences that a step takes between tensors of a size that its batch has."""

    def __init__(self, batch: Nested) -> None:
        super().__init__()
        self.differences: list[Difference] = []
        self._sizes = {array.numel() for array in arrays_in(batch) if isinstance(array, Tensor)}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if (name.endswith("_loss") or "sub" in name) and self._are_two_fields(args[:2]):
            first, second = sorted(args[:2], key=lambda side: not side.requires_grad)
            is_trained = first.requires_grad and not second.requires_grad
            self.differences.append(Difference(_sorted(first), _sorted(second), is_trained))
            del self.differences[:-_MOST_KEPT]
        return func(*args, **(kwargs or {}))

    def _are_two_fields(self, sides: Sequence[object]) -> bool:
        if torch._C._are_functorch_transforms_active():  # no tensor may outlive a vmap
            return False
        sizes = [
            side.numel() for side in sides if isinstance(side, Tensor) and side.is_floating_point()
        ]
        return len(sizes) == 2 and sizes[0] == sizes[1] and sizes[0] in self._sizes


def are_compared(differences: Sequence[Difference], preds: Tensor, target: Tensor) -> bool:
    """Whether the step took the difference of these very two."""
    return any(
        _holds(one, preds) and _holds(other, target)
        for first, second, _ in differences
        for one, other in ((first, second), (second, first))
    )


def side_that_differs(
    differences: Sequence[Difference], preds: Tensor, target: Tensor
) -> Literal["preds", "target"] | None:
    """The one of the two that a training's loss has something else in place of.

    If it has neither, they may both have been masked or rescaled alike, which is no fault.
    """
    for first, second, is_trained in reversed(differences):
        if is_trained and _holds(first, preds) != _holds(second, target):
            return "target" if _holds(first, preds) else "preds"
    return None


def _sorted(values: Tensor) -> Tensor:
    """With 0 for NaN, as a loss often has."""
    return values.detach().flatten().cpu().float().nan_to_num(0.0).sort().values


def _holds(side: Tensor, values: Tensor) -> bool:
    """Up to the rounding of half precision."""
    return side.numel() == values.numel() and torch.allclose(side, _sorted(values), 2**-7, 0)
