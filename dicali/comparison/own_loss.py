"""Check a guess of the predictions and the labels against what the module's own loss compares."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dicali.support.aliases import Nested
from dicali.training.reading.batches import arrays_in
from dicali.training.reading.increments import takes_a_difference

#: Keeping more of a step's differences would cost memory, and its loss is among the last.
_MOST_KEPT = 16
#: A loss of each value against its label never pushes it away. This allows for a small other term.
_MOST_PUSHED_AWAY = 0.05


class Difference(NamedTuple):
    """The two sides of a subtraction or a loss. Each is sorted, so that its shape plays no part."""

    first: Tensor
    second: Tensor
    #: Whether the first side alone has a gradient, as predictions beside their labels have.
    is_trained: bool
    #: In how many cells both sides are 0, as they are where they were multiplied by a mask.
    n_masked: int

    def has_first(self, sorted_values: Tensor) -> bool:
        return _holds(self.first, sorted_values, self.n_masked)

    def has_second(self, sorted_values: Tensor) -> bool:
        return _holds(self.second, sorted_values, self.n_masked)


class DifferenceWatch(TorchFunctionMode):
    """Keeps the last differences that a step takes between tensors of a size that its batch has.

    It also keeps those of other sizes that look like a loss, since a mask may have picked cells.
    """

    def __init__(self, batch: Nested) -> None:
        super().__init__()
        self.differences: list[Difference] = []
        self._sizes = {array.numel() for array in arrays_in(batch) if isinstance(array, Tensor)}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if takes_a_difference(name) and self._are_two_fields(args[:2]):
            first, second = sorted(args[:2], key=lambda side: not side.requires_grad)
            is_trained = first.requires_grad and not second.requires_grad
            if first.numel() in self._sizes or (is_trained and self._could_be_a_part(first)):
                n_masked = int(((first.flatten() == 0) & (second.flatten() == 0)).sum())
                difference = Difference(_sorted(first), _sorted(second), is_trained, n_masked)
                self.differences.append(difference)
                del self.differences[:-_MOST_KEPT]
        return func(*args, **(kwargs or {}))

    def _are_two_fields(self, sides: Sequence[object]) -> bool:
        if torch._C._are_functorch_transforms_active():  # no tensor may outlive a vmap
            return False
        sizes = [
            side.numel() for side in sides if isinstance(side, Tensor) and side.is_floating_point()
        ]
        return len(sizes) == 2 and sizes[0] == sizes[1]

    def _could_be_a_part(self, side: Tensor) -> bool:
        return 1 < side.numel() < max(self._sizes, default=0)


def are_compared(differences: Sequence[Difference], preds: Tensor, target: Tensor) -> bool:
    """Whether the step took the difference of these very two."""
    preds = _sorted(preds)
    target = _sorted(target)
    return any(
        difference.has_first(one) and difference.has_second(other)
        for difference in differences
        for one, other in ((preds, target), (target, preds))
    )


def side_that_differs(
    differences: Sequence[Difference], preds: Tensor, target: Tensor
) -> Literal["preds", "target"] | None:
    """The one of the two that a training's loss has something else in place of.

    If it has neither, they may both have been rescaled alike: ``pushes_apart`` tells.
    """
    preds = _sorted(preds)
    target = _sorted(target)
    for difference in reversed(differences):
        has_preds = difference.has_first(preds)
        if difference.is_trained and has_preds != difference.has_second(target):
            return "target" if has_preds else "preds"
    return None


def pushes_apart(gradient: Tensor, preds: Tensor, target: Tensor) -> bool:
    """Whether a notable share of the loss's gradient moves the predictions away from the labels.

    No mask, weight or increasing function that both sides share can turn a gradient's sign.
    """
    if preds.squeeze().shape != target.squeeze().shape:
        return False
    errors = preds.detach().cpu().double().squeeze() - target.cpu().double().squeeze()
    gradient = gradient.cpu().double().squeeze().nan_to_num(0.0, posinf=0.0, neginf=0.0)
    pushed_away = gradient[gradient * errors < 0]
    return bool(pushed_away.abs().sum() > _MOST_PUSHED_AWAY * gradient.abs().sum())


def _sorted(values: Tensor) -> Tensor:
    """With 0 for NaN, as a loss often has."""
    return values.detach().flatten().cpu().float().nan_to_num(0.0).sort().values


def _holds(side: Tensor, values: Tensor, n_masked: int) -> bool:
    """Whether a side has all the sorted values, to half precision, or just those a mask left."""
    if side.numel() == values.numel() and torch.allclose(side, values, rtol=2**-7, atol=0):
        return True
    rounded = [values.to(dtype).float() for dtype in (torch.float16, torch.bfloat16)]
    foreign = side[~torch.isin(side, torch.cat([values, *rounded]))]
    return bool(side.any()) and not foreign.any() and len(foreign) <= n_masked
