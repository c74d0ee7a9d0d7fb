"""Earlier homes of modules, which pickles, checkpoints and saved configurations still name."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "dicali.comparison.models": "dicali.comparison.compare",
    "dicali.core.calibration": "dicali.core.calibrate",
    "dicali.core.channels": "dicali.core.map",
    "dicali.core.compiled": "dicali.support.compiled",
    "dicali.core.copula": "dicali.forecast.copula",
    "dicali.core.denoise": "dicali.forecast.denoise",
    "dicali.core.fitting": "dicali.core.fit",
    "dicali.core.goodness": "dicali.core.discrepancy.goodness",
    "dicali.core.group": "dicali.core.prepared",
    "dicali.core.mixture": "dicali.core.knowledge.mixture",
    "dicali.core.pooled": "dicali.core.blocks",
    "dicali.core.reordering": "dicali.joint.reordering",
    "dicali.core.samples.alignment": "dicali.core.inputs.alignment",
    "dicali.core.samples.arrays": "dicali.core.inputs.arrays",
    "dicali.core.samples.fill": "dicali.core.inputs.fill",
    "dicali.core.samples.grouped": "dicali.core.samples.grouped_values",
    "dicali.core.samples.groups": "dicali.core.inputs.groups",
    "dicali.core.samples.ranks": "dicali.core.samples.processes",
    "dicali.core.samples.tensors": "dicali.core.inputs.tensors",
    "dicali.core.samples.weights": "dicali.core.inputs.weights",
    "dicali.core.scores": "dicali.core.discrepancy.scores",
    "dicali.core.stein": "dicali.core.discrepancy.differentiable",
    "dicali.core.storage": "dicali.support.storage",
    "dicali.core.threads": "dicali.support.threads",
    "dicali.core.warning": "dicali.support.warning",
    "dicali.core.wasserstein": "dicali.core.discrepancy.differentiable",
    "dicali.files.labelled": "dicali.xarray.calibrate",
    "dicali.files.xarray_map": "dicali.xarray.map",
    "dicali.forecast.choice": "dicali.tuning.choice",
    "dicali.forecast.folds": "dicali.tuning.folds",
    "dicali.forecast.recipe": "dicali.tuning.recipe",
    "dicali.forecast.tuning": "dicali.tuning.tune",
    "dicali.labelled": "dicali.xarray",
    "dicali.labelled.blocks": "dicali.xarray.chunks.blocks",
    "dicali.labelled.caveats": "dicali.xarray.adjusting.caveats",
    "dicali.labelled.cells": "dicali.xarray.matching.cells",
    "dicali.labelled.cellwise": "dicali.xarray.adjusting.fitting",
    "dicali.labelled.conventions": "dicali.xarray.matching.conventions",
    "dicali.labelled.datasets": "dicali.xarray.opening",
    "dicali.labelled.dependence": "dicali.xarray.adjusting.dependence",
    "dicali.labelled.keys": "dicali.xarray.matching.keys",
    "dicali.labelled.layout": "dicali.xarray.matching.labels",
    "dicali.labelled.meaning": "dicali.xarray.matching.meaning",
    "dicali.labelled.operands": "dicali.xarray.chunks.operands",
    "dicali.labelled.reference": "dicali.xarray.matching.reference",
    "dicali.labelled.seasons": "dicali.xarray.adjusting.seasons",
    "dicali.labelled.tables": "dicali.xarray.matching.tables",
    "dicali.labelled.times": "dicali.xarray.matching.times",
    "dicali.labelled.together": "dicali.xarray.variables",
    "dicali.labelled.transfer": "dicali.xarray.adjusting.transfer",
    "dicali.labelled.trends": "dicali.xarray.adjusting.trends",
    "dicali.labelled.units": "dicali.xarray.matching.units",
    "dicali.labelled.weights": "dicali.xarray.matching.weights",
    "dicali.moved": "dicali.support.moved",
    "dicali.restore": "dicali.support.pickles",
    "dicali.training.axes": "dicali.training.reading.axes",
    "dicali.training.batches": "dicali.training.reading.reader",
    "dicali.training.densities": "dicali.training.epoch.densities",
    "dicali.training.evaluation": "dicali.training.epoch.evaluation",
    "dicali.training.interception": "dicali.training.epoch.interception",
    "dicali.training.outputs": "dicali.training.reading.outputs",
    "dicali.training.pooling": "dicali.training.epoch.pooling",
    "dicali.training.refusals": "dicali.training.reading.refusals",
    "dicali.training.sampling": "dicali.training.epoch.sampling",
    "dicali.training.scoring": "dicali.training.epoch.scoring",
    "dicali.training.steps": "dicali.training.reading.steps",
    "dicali.training.units": "dicali.training.reading.units",
}
#: For some of those old modules, the new names of their classes.
_RENAMED = {
    "dicali.core.group": {"Groups": "PreparedGroups"},
    "dicali.core.samples.grouped": {"Grouped": "GroupedValues"},
}


def _new_home(name: str) -> str | None:
    if name not in MOVED and name.startswith("dicali.labelled."):  # the whole folder has moved
        return name.replace("labelled", "xarray", 1)
    return MOVED.get(name)


class MovedModules(MetaPathFinder, Loader):
    """Imports a module's new home under its old name.

    It must come first among the finders, or a file of a moved folder would be run a second time.
    """

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if _new_home(name) else None

    def exec_module(self, module: ModuleType) -> None:
        moved = import_module(str(_new_home(module.__name__)))
        for old_name, new_name in _RENAMED.get(module.__name__, {}).items():
            setattr(moved, old_name, getattr(moved, new_name))
        sys.modules[module.__name__] = moved
