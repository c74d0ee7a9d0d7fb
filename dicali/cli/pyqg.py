"""``dicali install-pyqg``: build pyqg here, which a plain ``pip install`` cannot."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

#: pyqg's kernel divides integers as Python 2 did. Every process of the build runs this first.
_SITECUSTOMIZE = """from Cython.Compiler import Options

Options.get_directive_defaults()["language_level"] = 2
"""


def install(_: Namespace) -> None:
    # pyqg picks its FFT library while it builds, and is half as fast without pyfftw.
    _pip("cython>=3", "pyfftw", "setuptools", "setuptools_scm", "wheel")
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "sitecustomize.py").write_text(_SITECUSTOMIZE)
        flags = f"-O3 -DCYTHON_CCOMPLEX=0 {os.environ.get('CFLAGS', '')}"
        _pip(
            "--no-build-isolation", "--no-cache-dir", "pyqg==0.7.2", PYTHONPATH=folder, CFLAGS=flags
        )
    print("Installed pyqg.")


def _pip(*arguments: str, **variables: str) -> None:
    command = [sys.executable, "-m", "pip", "install", "--quiet", *arguments]
    if subprocess.run(command, env=os.environ | variables).returncode:
        raise OSError(
            f"pip could not install {arguments[-1]}; its reason is above. This needs pip in this "
            "environment, a C compiler and Python's headers."
        )
