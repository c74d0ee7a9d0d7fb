"""Notice a network whose output is an increment, which its module adds to the state."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from dicali.support.aliases import Nested
from dicali.support.axes import broadcasts_to
from dicali.training.checks import is_named
from dicali.training.reading.batches import arrays_in
from dicali.training.reading.steps import Capture

_FROM_BATCH = "batch"
_FROM_OUTPUT = "output"
#: What comes from the difference of two of the batch's fields, such as a label less the state.
_FROM_CHANGE = "change"
#: A result whose arguments have several origins takes the first of these.
_BY_PRECEDENCE = (_FROM_OUTPUT, _FROM_CHANGE, _FROM_BATCH)
_PLAIN_ADDITIONS = {"add", "add_", "__add__", "__radd__", "__iadd__"}
_ADDITIONS = _PLAIN_ADDITIONS | {"addcmul", "addcmul_", "addcdiv", "addcdiv_"}
_PRODUCTS = {"mul", "mul_", "__mul__", "__rmul__", "__imul__", "multiply"}
_SELECTIONS = {"__getitem__", "masked_select", "index_select", "gather", "take"}
#: The keywords under which torch takes the values themselves, and not such things as weights.
_OPERANDS = ("input", "other", "tensor1", "tensor2", "tensors")


class IncrementWatch(TorchFunctionMode):
    """Follows one step's tensors, to see whether the captured output is added to the batch's.

    Attributes:
        state: The first such sum, a product such as ``state * (1 + output)``, or a difference that
            is scored as a state is. Else None.
        implied_state: Where the output is scored against a difference of two of the batch's
            fields, its sum with the second. Else None.
        labels: The first of the batch's fields that the output is scored against. If its cells
            were picked with an index, as in ``label[:, sea]``, the whole field follows it.
    """

    def __init__(self, capture: Capture, batch: Nested) -> None:
        super().__init__()
        self.state: Tensor | None = None
        self.implied_state: Tensor | None = None
        self.labels: list[Tensor] = []
        self._subtracted: Tensor | None = None
        #: The latest ``1 + output`` or ``exp(output)``, by which a state may grow.
        self._growth: Tensor | None = None
        #: The latest difference of the output and the batch, which is an error or a new state.
        self._difference: Tensor | None = None
        self._capture = capture
        self._latest: Nested = None
        self._origins = WeakIdKeyDictionary()
        #: From what an index picked out of the batch to the whole field.
        self._whole_fields = WeakIdKeyDictionary()
        self._mark(arrays_in(batch), _FROM_BATCH)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        """Run one of the step's operations, and pass its arguments' origin on to its result."""
        kwargs = kwargs or {}
        if torch.compiler.is_compiling() or self.state is not None:
            return func(*args, **kwargs)
        if self._capture.latest is not self._latest:
            self._latest = self._capture.latest
            self._mark(arrays_in(self._latest), _FROM_OUTPUT)
        name = getattr(func, "__name__", "")
        operands = [*args, *(kwargs[keyword] for keyword in _OPERANDS if keyword in kwargs)]
        tensors = [leaf for leaf in tree_leaves(operands) if isinstance(leaf, Tensor)]
        by_origin = {self._origins.get(tensor): tensor for tensor in tensors}
        origins = by_origin.keys() - {None}
        output = by_origin.get(_FROM_OUTPUT)
        other = by_origin.get(_FROM_CHANGE, by_origin.get(_FROM_BATCH))
        combines = name in _ADDITIONS or self._grows(name, other, output)
        is_update = combines and _overlap(other, output)
        is_error = name.endswith("_loss") or (
            "sub" in name and _FROM_OUTPUT in origins and len(origins) > 1
        )
        if is_error and origins == {_FROM_OUTPUT, _FROM_CHANGE}:
            self._imply_state(by_origin[_FROM_OUTPUT])
        if is_error and origins == {_FROM_OUTPUT, _FROM_BATCH} and not self.labels:
            self._keep_label(by_origin[_FROM_BATCH])
        result = func(*args, **kwargs)
        if origins == {_FROM_BATCH} and isinstance(result, Tensor):
            is_selection = name in _SELECTIONS and len(tensors) > 1
            self._remember_whole_field(result, by_origin[_FROM_BATCH], is_selection)
        if origins == {_FROM_OUTPUT} and _makes_a_factor(name, operands):
            self._growth = result
        if is_update:
            self.state = result.detach().clone()
        elif origins == {_FROM_BATCH} and self._scores_the_difference(name, tensors):
            self.state = self._difference
        elif is_error:  # An error is no prediction, so it gets no origin.
            self._difference = result if _overlap(other, output) and "sub" in name else None
        elif name.endswith("_like"):
            pass  # noise has only the shape of its argument
        elif "sub" in name and self._are_two_fields(tensors):
            self._subtracted = tensors[1]
            self._mark([result], _FROM_CHANGE)
        elif origins:
            origin = next(origin for origin in _BY_PRECEDENCE if origin in origins)
            self._mark(tree_leaves(result), origin)
        return result

    def _remember_whole_field(self, result: Tensor, field: Tensor, is_selection: bool) -> None:
        """Tie a selection, and whatever is computed from it, to the field that it came from."""
        if field in self._whole_fields:
            self._whole_fields[result] = self._whole_fields[field]
        elif is_selection:
            self._whole_fields[result] = field

    def _keep_label(self, label: Tensor) -> None:
        self.labels = [label.detach().clone()]
        if label in self._whole_fields:
            self.labels.append(self._whole_fields[label].detach().clone())

    def _grows(self, name: str, field: Tensor | None, output: Tensor | None) -> bool:
        """Whether a field is multiplied by the factor of growth. A mask is no such field."""
        is_factor = output is not None and output is self._growth
        if name not in _PRODUCTS or field is None or not is_factor:
            return False
        return bool(((field != 0) & (field != 1)).any())

    def _scores_the_difference(self, name: str, tensors: Sequence[Tensor]) -> bool:
        """A denoiser's output is taken from its input, and what is left is then scored."""
        return takes_a_difference(name) and any(tensor is self._difference for tensor in tensors)

    def _are_two_fields(self, tensors: Sequence[Tensor]) -> bool:
        origins = [self._origins.get(tensor) for tensor in tensors]
        return origins == [_FROM_BATCH, _FROM_BATCH] and tensors[0].shape == tensors[1].shape

    def _imply_state(self, increment: Tensor) -> None:
        if self._subtracted is not None and self._subtracted.shape == increment.shape:
            self.implied_state = (self._subtracted + increment).detach()

    def _mark(self, leaves: Sequence[object], origin: str) -> None:
        for leaf in leaves:
            if isinstance(leaf, Tensor) and leaf.is_floating_point():
                self._origins[leaf] = origin


def takes_a_difference(name: str) -> bool:
    """Whether torch's operation of this name is a subtraction or a loss."""
    return name.endswith("_loss") or "sub" in name


def can_watch(module: nn.Module) -> bool:
    """Compiled code would be compiled once more for the watch."""
    return not getattr(module, "_compiler_ctx", None) and not any(
        layer._compiled_call_impl or is_named(layer, "OptimizedModule")
        for layer in module.modules()
    )


def _makes_a_factor(name: str, args: Sequence[object]) -> bool:
    """Whether an operation turns a relative change into a factor near 1."""
    has_a_one = any(isinstance(argument, int | float) and argument == 1 for argument in args)
    return name == "exp" or (has_a_one and (name in _PLAIN_ADDITIONS or "rsub" in name))


def _overlap(first: Tensor | None, second: Tensor | None) -> bool:
    """Whether two fields are added cell by cell. A boundary that is pasted in has other cells.

    One may be repeated to fit the other, as the last state is for the increments of several leads.
    """
    if first is None or second is None or not first.dim() or not second.dim():
        return False
    if not (broadcasts_to(first.shape, second.shape) or broadcasts_to(second.shape, first.shape)):
        return False
    in_first, in_second = torch.broadcast_tensors(first != 0, second != 0)
    return bool(2 * (in_first & in_second).sum() >= in_first.sum().minimum(in_second.sum()))
