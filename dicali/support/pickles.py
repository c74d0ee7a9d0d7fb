"""Let a checkpoint that holds a knowledge, a map or a tuning load under ``weights_only=True``.

Each pickles as a call of ``restore`` on its saved JSON, which runs no code from the file. torch
must be told so before it loads one, and either package may be imported first.
"""

import json
from pkgutil import resolve_name
from typing import Any

from wrapt import register_post_import_hook

from dicali.support.storage import FORMAT_VERSIONS, check_version, parse_json, reporting_damage

_CLASSES = {
    "knowledge": "dicali:Knowledge",
    "map": "dicali:CalibrationMap",
    "tuning": "dicali.forecast.tuning:Tuning",
}


def pickled(kind: str, body: dict[str, Any]) -> tuple[Any, ...]:
    """What ``__reduce__`` returns for an object that is saved as such a document."""
    return restore, (kind, json.dumps({"version": FORMAT_VERSIONS[kind], **body}))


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
