"""``dicali compare``."""

from argparse import Namespace
from importlib import import_module
from pathlib import Path

from dicali.comparison.settings import read_yaml
from dicali.comparison.workers import executor_for

_ON_WORKERS = ("lds", "pco2")


def run(arguments: Namespace) -> None:
    """Run the study that the command names, with its configuration and its workers."""
    given = read_yaml(arguments.config, arguments.set)
    if arguments.data is not None:
        given["data"] = arguments.data
    name = Path(arguments.config).stem if arguments.config else arguments.study
    if arguments.study not in _ON_WORKERS and (arguments.workers or arguments.scheduler):
        raise ValueError(
            f"--workers and --scheduler serve the studies {' and '.join(_ON_WORKERS)}. Leave them "
            "out. For the simulations of qg, use --set processes=N."
        )
    study = import_module(f"dicali.testbeds.{arguments.study}.study")
    with executor_for(arguments.workers, arguments.scheduler) as executor:
        study.run(
            given,
            arguments.config or "The configuration",
            folder=arguments.output or Path("outputs") / name,
            logger=arguments.logger,
            overwrite=arguments.overwrite,
            **({"executor": executor} if executor else {}),
        )
