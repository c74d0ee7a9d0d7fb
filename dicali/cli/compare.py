"""``dicali compare``."""

from argparse import Namespace
from importlib import import_module
from pathlib import Path

from dicali.comparison.settings import read_yaml


def run(arguments: Namespace) -> None:
    given = read_yaml(arguments.config, arguments.set)
    if arguments.data is not None:
        given["data"] = arguments.data
    name = Path(arguments.config).stem if arguments.config else arguments.study
    import_module(f"dicali.testbeds.{arguments.study}.study").run(
        given,
        arguments.config or "The configuration",
        folder=arguments.output or Path("outputs") / name,
        logger=arguments.logger,
        overwrite=arguments.overwrite,
    )
