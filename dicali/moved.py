"""Earlier homes of modules, which pickles, checkpoints and saved configurations still name."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "dicali.core.calibration": "dicali.core.calibrate",
    "dicali.core.fitting": "dicali.core.fit",
    "dicali.core.goodness": "dicali.core.discrepancy.goodness",
    "dicali.core.mixture": "dicali.core.knowledge.mixture",
    "dicali.core.scores": "dicali.core.discrepancy.scores",
    "dicali.core.stein": "dicali.core.discrepancy.differentiable",
    "dicali.core.wasserstein": "dicali.core.discrepancy.differentiable",
    "dicali.files.labelled": "dicali.labelled.calibrate",
    "dicali.files.xarray_map": "dicali.labelled.map",
}


class MovedModules(MetaPathFinder, Loader):
    """Imports a module's new home under its old name."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
