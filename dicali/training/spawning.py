"""Bring a callback's results home from the workers of ``ddp_spawn`` and ``ddp_notebook``.

Lightning returns only the weights and the metrics, in a dictionary that it pickles. An entry that
is added to it runs ``_receive`` as the main process unpickles it.
"""

import pickle
import tempfile
import weakref
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

_AT_HOME: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()


def expect_results(callback: object) -> int:
    """Call this in the main process. It returns the address to send results to."""
    _AT_HOME[id(callback)] = callback
    return id(callback)


def send_home(trainer: Trainer, callback: object, address: int, attributes: dict[str, Any]) -> None:
    """Have these attributes set on the main process's callback, if this is a spawned worker."""
    launcher: Any = trainer.strategy.launcher
    if not hasattr(launcher, "get_extra_results") or trainer.local_rank:
        return
    # A forked worker's objects are where they were. A spawned one's came in a pickle.
    address = id(callback) if launcher._start_method == "fork" else address
    collect = launcher.get_extra_results

    def with_parcel(trainer: Trainer) -> dict[str, Any]:
        return collect(trainer) | {f"dicali {address}": _Parcel(address, attributes)}

    launcher.get_extra_results = with_parcel


class _Parcel:
    def __init__(self, address: int, attributes: dict[str, Any]) -> None:
        self.address = address
        self.attributes = attributes

    def __reduce__(self) -> tuple[Any, ...]:
        # In a file, since the main process reads its queue only after the workers have ended.
        with tempfile.NamedTemporaryFile(prefix="dicali-", delete=False) as file:
            pickle.dump(self.attributes, file)
        return _receive, (self.address, file.name)


def _receive(address: int, path: str) -> None:
    try:
        if address in _AT_HOME:
            vars(_AT_HOME[address]).update(pickle.loads(Path(path).read_bytes()))
    finally:
        Path(path).unlink()
