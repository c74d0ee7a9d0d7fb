"""Let a checkpoint that holds a knowledge or a map load under ``weights_only=True``.

Both pickle as a call of ``restore`` on their saved JSON, which runs no code from the file. torch
must be told so before it loads one, and either package may be imported first.
"""

import json
from importlib import import_module
from typing import Any

from wrapt import register_post_import_hook

_HOMES = {
    "knowledge": ("dicali.core.knowledge", "Knowledge"),
    "map": ("dicali.core.map", "CalibrationMap"),
}


def restore(kind: str, text: str) -> Any:
    module, name = _HOMES[kind]
    saved = json.loads(text)
    import_module("dicali.core.storage").check_version(kind, saved["version"], "The pickle")
    return getattr(import_module(module), name).from_dict(saved)


def trust_in_torch() -> None:
    register_post_import_hook(
        lambda torch: torch.serialization.add_safe_globals([restore]), "torch"
    )
