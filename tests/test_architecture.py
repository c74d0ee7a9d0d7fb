import ast
import subprocess
import sys

import pytest

import dicali

#: A module may import from its own layer and from those before it.
LAYERS = [
    "version moved",
    "core",
    "metrics layer losses fields",
    "training",
    "files",
    "labelled",
    "report",
    "comparison",
    "testbeds",
    "cli __main__",
]
HEAVY = {"lightning", "xarray", "matplotlib", "wandb", "pyqg", "sklearn", "scipy", "pandas"}


def loaded_by(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    return set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stderr.split()
    )


def test_imports_point_upward(root):
    level = {name: number for number, names in enumerate(LAYERS) for name in names.split()}
    edges = set()
    for path in set((root / "dicali").rglob("*.py")) - {root / "dicali/__init__.py"}:
        own = path.relative_to(root / "dicali").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = [(prefix + alias.name).split(".") for alias in node.names]
                edges |= {(own, n[1]) for n in names if n[0] == "dicali"}
    assert ("training", "core") in edges
    assert [(a, b) for a, b in edges if level[b] > level[a]] == []


def test_calibrating_loads_nothing_heavy():
    loaded = loaded_by("import dicali; dicali.calibrate(range(99), [1, 5, 2, 4] * 9)")
    assert "torch" in loaded and not loaded & HEAVY


def test_help_loads_neither_torch_nor_numpy():
    loaded = loaded_by("from dicali.cli.main import main; main(['calibrate', '--help'])")
    assert "argparse" in loaded and not loaded & {"torch", "numpy"}


@pytest.mark.parametrize("name", dicali.__all__)
def test_every_public_name_is_in_the_reference(root, name):
    assert getattr(dicali, name).__doc__
    assert f"`{name}" in (root / "docs/api.md").read_text()
