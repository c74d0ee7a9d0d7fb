"""Print pyproject.toml's lower bounds as pins, for ``make test-lowest``."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["paper"]:
    print(re.sub(r"(\[.*\])?>=", "==", requirement, count=1))
