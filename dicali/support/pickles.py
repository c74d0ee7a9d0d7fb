"""What is saved as a JSON document: in a file, and in a pickle or a checkpoint.

Each pickles as a call of ``restore`` on its JSON, which runs no code from the file, and so loads
under ``weights_only=True``. torch must be told so first, and either package may be imported first.
"""

import json
from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any, ClassVar, Self

from wrapt import register_post_import_hook

from dicali.support.storage import (
    FORMAT_VERSIONS,
    PathLike,
    check_version,
    open_document,
    parse_json,
    reporting_damage,
    save_document,
)

_CLASSES = {
    "knowledge": "dicali:Knowledge",
    "map": "dicali:CalibrationMap",
    "error-model": "dicali:ErrorModel",
    "tuning": "dicali.tuning.tune:Tuning",
}


class Document:
    """Gives ``save``, ``load`` and pickling to a class that has ``to_dict`` and ``from_dict``."""

    #: Its name in ``FORMAT_VERSIONS``.
    _kind: ClassVar[str]

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Any:
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write versioned JSON."""
        save_document(path, self._kind, self.to_dict())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file that ``save`` wrote."""
        with open_document(path, cls._kind) as saved:
            return cls.from_dict(saved)

    def __reduce__(self) -> tuple[Any, ...]:
        text = json.dumps({"version": FORMAT_VERSIONS[self._kind], **self.to_dict()})
        return restore, (self._kind, text)


def restore(kind: str, text: str) -> Any:
    saved = parse_json(text, "The pickle")
    check_version(kind, saved.get("version"), "The pickle")
    with reporting_damage(f"The pickled {kind}", "Save it again."):
        return resolve_name(_CLASSES[kind]).from_dict(saved)


# Checkpoints name the function by this path, and torch trusts a function by its name.
restore.__module__ = "dicali.restore"


def trust_in_torch() -> None:
    register_post_import_hook(
        lambda torch: torch.serialization.add_safe_globals([restore]), "torch"
    )
