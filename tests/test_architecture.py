import ast
import collections
import functools
import graphlib
import importlib
import subprocess
import sys

import pytest

import dicali
from dicali.support.moved import MOVED

#: A module may import from its own layer and from those before it.
LAYERS = [
    "version support",
    "core",
    "metrics layer losses fields joint forecast tuning",
    "training",
    "xarray",
    "files",
    "report",
    "comparison",
    "testbeds",
    "cli __main__",
]
#: Likewise within the core, where the method itself comes last.
CORE = ["options inputs", "samples", "knowledge", "discrepancy"]
HEAVY = {"lightning", "xarray", "matplotlib", "wandb", "pyqg", "sklearn", "torch", "pandas"}


def loaded_by(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    return set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stderr.split()
    )


@functools.cache
def modules(root):
    """Each module's path within the package, and its syntax tree."""
    package = root / "dicali"
    return [
        (path.relative_to(package).with_suffix("").parts, ast.parse(path.read_text()))
        for path in sorted(package.rglob("*.py"))
    ]


def imports(root):
    """Every import within the package, as the two modules' paths."""
    for importer, tree in modules(root):
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom | ast.Import) and importer != ("__init__",):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = [(prefix + alias.name).split(".") for alias in node.names]
                yield from ((importer, name[1:]) for name in names if name[0] == "dicali")


def test_imports_point_upward_and_never_at_the_root(root):
    level = {name: number for number, names in enumerate(LAYERS) for name in names.split()}
    edges = {(importer[0], other[0]) for importer, other in imports(root)}
    assert ("training", "core") in edges
    assert [(a, b) for a, b in edges if level[b] > level[a]] == []


def test_the_cores_subjects_build_on_each_other(root):
    level = {name: number for number, names in enumerate(CORE) for name in names.split()}
    edges = {(a[1], b[1]) for a, b in imports(root) if a[0] == b[0] == "core"}
    assert ("knowledge", "samples") in edges
    assert [(a, b) for a, b in edges if level.get(b, 9) > level.get(a, 9)] == []


def test_no_modules_import_each_other_in_a_circle(root):
    known = {importer for importer, _ in modules(root)}
    graph = collections.defaultdict(set)
    for importer, other in imports(root):
        candidates = [tuple(other), tuple(other[:-1]), (*other[:-1], "__init__")]
        graph[importer].add(next(candidate for candidate in candidates if candidate in known))
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100


def test_every_old_module_path_still_imports():
    for old, new in MOVED.items():
        assert importlib.import_module(old) is importlib.import_module(new)
    assert importlib.import_module("dicali.labelled.map").XarrayMap is dicali.XarrayMap


def test_each_class_has_a_name_of_its_own(root):
    nodes = [node for _, tree in modules(root) for node in ast.walk(tree)]
    counts = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_module_reads_anothers_underscored_names(root):
    def private(tree, *kinds):
        nodes = [node for node in ast.walk(tree) if isinstance(node, kinds)]
        names = (getattr(n, "attr", None) or getattr(n, "name", None) or n.id for n in nodes)
        return {name for name in names if name.startswith("_") and not name.endswith("__")}

    def defined(tree):
        stored = [n for n in ast.walk(tree) if isinstance(getattr(n, "ctx", None), ast.Store)]
        return private(tree, ast.FunctionDef, ast.ClassDef).union(
            *(private(node, ast.Attribute, ast.Name) for node in stored)
        )

    def inherited(tree):
        reads = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        return {node.attr for node in reads if ast.unparse(node.value) in ("self", "super()")}

    trees = dict(modules(root))
    ours = set().union(*map(defined, trees.values()))
    assert "_rows" in ours
    for path, tree in trees.items():
        foreign = private(tree, ast.Attribute, ast.alias) - defined(tree) - inherited(tree)
        assert not foreign & ours, path


def test_calibrating_loads_nothing_heavy():
    loaded = loaded_by("import dicali; dicali.calibrate(range(99), [1, 5, 2, 4] * 9)")
    assert "numba" in loaded and not loaded & HEAVY


def test_help_loads_neither_torch_nor_numpy():
    loaded = loaded_by("from dicali.cli.main import main; main(['calibrate', '--help'])")
    assert "argparse" in loaded and not loaded & {"torch", "numpy"}


@pytest.mark.parametrize("name", dicali.__all__)
def test_every_public_name_is_in_the_reference(root, name):
    assert getattr(dicali, name).__doc__
    assert f"::: dicali.{name}\n" in (root / "docs/reference/api.md").read_text()
