"""Notice a rollout that runs between the Trainer's steps, where no correction reaches it."""

from collections.abc import Callable

from torch import nn
from torch.nn.modules.module import register_module_forward_hook
from torch.utils.hooks import RemovableHandle

from dicali.support.warning import warn

#: So many calls in a row look like a rollout, and not like one picture of a step.
_FEWEST_CALLS = 3


class BetweenSteps:
    """Counts a submodule's calls from ``start`` to ``stop``, and warns of them once.

    Its hook is torch's global one. A hook on the submodule would go into any copy of the model
    that another callback made or saved in that time.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._hook: RemovableHandle | None = None
        self._n_calls = 0
        self._has_warned = False

    def start(self, submodule: nn.Module, is_corrected: Callable[[], bool]) -> None:
        def count(called: nn.Module, *_: object) -> None:
            if called is submodule and not is_corrected():
                self._n_calls += 1

        self.stop()
        if not self._has_warned:
            self._hook = register_module_forward_hook(count)

    def stop(self) -> None:
        if self._hook is not None:
            self._hook.remove()
        n_calls = self._n_calls
        self._hook = None
        self._n_calls = 0
        if n_calls >= _FEWEST_CALLS:
            self._has_warned = True
            warn(
                f"{self._name} was called {n_calls} times between the Trainer's steps, as by "
                "another callback or at a training epoch's end. If that is a rollout, it was not "
                "corrected. Call the correction there, as in state = guard(network(state))."
            )
