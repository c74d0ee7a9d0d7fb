"""Earlier homes of modules, which pickles, checkpoints and saved configurations still name."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "dicali.core.channels": "dicali.core.map",
    "dicali.core.compiled": "dicali.support.compiled",
    "dicali.core.copula": "dicali.forecast.copula",
    "dicali.core.denoise": "dicali.forecast.denoise",
    "dicali.core.reordering": "dicali.joint.reordering",
    "dicali.core.samples.alignment": "dicali.core.inputs.alignment",
    "dicali.core.samples.arrays": "dicali.core.inputs.arrays",
    "dicali.core.samples.fill": "dicali.core.inputs.fill",
    "dicali.core.samples.groups": "dicali.core.inputs.groups",
    "dicali.core.samples.ranks": "dicali.core.samples.processes",
    "dicali.core.samples.tensors": "dicali.core.inputs.tensors",
    "dicali.core.samples.weights": "dicali.core.inputs.weights",
    "dicali.core.storage": "dicali.support.storage",
    "dicali.core.threads": "dicali.support.threads",
    "dicali.core.warning": "dicali.support.warning",
    "dicali.labelled.blocks": "dicali.labelled.chunks.blocks",
    "dicali.labelled.caveats": "dicali.labelled.adjusting.caveats",
    "dicali.labelled.cells": "dicali.labelled.matching.cells",
    "dicali.labelled.cellwise": "dicali.labelled.adjusting.fitting",
    "dicali.labelled.conventions": "dicali.labelled.matching.conventions",
    "dicali.labelled.dependence": "dicali.labelled.adjusting.dependence",
    "dicali.labelled.keys": "dicali.labelled.matching.keys",
    "dicali.labelled.layout": "dicali.labelled.matching.labels",
    "dicali.labelled.meaning": "dicali.labelled.matching.meaning",
    "dicali.labelled.operands": "dicali.labelled.chunks.operands",
    "dicali.labelled.reference": "dicali.labelled.matching.reference",
    "dicali.labelled.seasons": "dicali.labelled.adjusting.seasons",
    "dicali.labelled.tables": "dicali.labelled.matching.tables",
    "dicali.labelled.times": "dicali.labelled.matching.times",
    "dicali.labelled.transfer": "dicali.labelled.adjusting.transfer",
    "dicali.labelled.trends": "dicali.labelled.adjusting.trends",
    "dicali.labelled.units": "dicali.labelled.matching.units",
    "dicali.labelled.weights": "dicali.labelled.matching.weights",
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
