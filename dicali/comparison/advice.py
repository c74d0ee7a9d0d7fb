"""The few lines that put a comparison's recommended method into a Trainer."""

from pathlib import Path
from typing import Any

from dicali.comparison.choices import Candidate
from dicali.comparison.methods import CALIBRATED, METHODS, Protocol
from dicali.comparison.task import HARDWARE, Task
from dicali.comparison.training import Plan
from dicali.core.options import OPTION_NAMES, Options

_LINE_LENGTH = 88


def lines_to_use(
    chosen: Candidate, task: Task, plan: Plan, protocol: Protocol, checkpoint: Path, seed: int
) -> str:
    """Python that runs once ``model_factory``, ``datamodule`` and ``knowledge`` are defined."""
    method = METHODS[chosen.method]
    model = "model_factory()"
    if task.is_plain:
        rate = f", lr={task.lr:g}" if task.lr else ""
        model = f"dicali.RegressionModule(model_factory(){rate})"
    lines = [
        "import dicali",
        "import torch",
        f"from lightning.pytorch import Trainer{', seed_everything' if method.discrepancy else ''}",
        "",
        "# Any name that is not defined here is the argument that you gave to compare.",
    ]
    if method.discrepancy:
        lines.append(f"seed_everything({seed})")
    lines.append(f"model = {model}")
    settings = {
        name: value
        for name, value in task.trainer.items()
        if _is_short(value) and name != "callbacks"
    }
    load = f"model.load_state_dict(torch.load({checkpoint.as_posix()!r})['state_dict'])"
    if method.discrepancy:
        assert plan.location.training is not None
        arguments = [f"weight={chosen.weight:g}", f"discrepancy={method.discrepancy!r}"]
        if method.unlabelled:
            lines.append("# test_inputs is a shuffled loader of test batches, with no real labels.")
            arguments.append("unlabelled=test_inputs")
        arguments += _keywords(plan.location.training)
        training = [
            "callbacks=[hybrid]",
            *_keywords({"max_epochs": protocol.max_epochs} | settings),
        ]
        lines.append(_call("hybrid = dicali.HybridLossCallback", ["knowledge", *arguments]))
        if protocol.patience or settings.keys() != task.trainer.keys():
            lines.append("# Add your own callbacks and early stopping, as the comparison had them.")
        lines += [
            _call("Trainer", training) + ".fit(model, datamodule)",
            f"# Or take the comparison's weights: {load}",
        ]
    else:
        lines.append(load)
    if chosen.method in ("ksd", "tuned") or chosen.method.endswith(CALIBRATED):
        arguments = _changed_options(protocol.options)
        if chosen.method == "tuned":
            arguments = ["objective='balanced'"]
            if protocol.trust != "auto":
                arguments.append(f"trust={protocol.trust:g}")
        arguments += _keywords(plan.location.evaluation)
        hardware = {name: settings[name] for name in HARDWARE if name in settings}
        lines += [
            _call("calibration = dicali.KSDCalibrationCallback", ["knowledge", *arguments]),
            _call("trainer = Trainer", ["callbacks=[calibration]", *_keywords(hardware)]),
        ]
        if chosen.method == "tuned":
            lines.append("trainer.validate(model, datamodule)  # which tunes")
        if plan.has_test_step:
            lines.append("trainer.test(model, datamodule)  # trainer.predict is calibrated too")
        else:
            lines.append("# Once the module has the step, trainer.test or predict is calibrated.")
    return "\n".join(lines) + "\n"


def _keywords(where: dict[str, Any]) -> list[str]:
    """An array or a function cannot be written out, and goes by its argument's name."""
    return [
        f"{name}={value!r}" if _is_short(value) else f"{name}={name}"
        for name, value in where.items()
    ]


def _is_short(value: object) -> bool:
    if isinstance(value, dict):
        return _is_short(list(value.values()))
    if isinstance(value, list | tuple):
        return len(value) <= 8 and all(map(_is_short, value))
    return value is None or type(value) in (str, int, float, bool)


def _changed_options(options: Options) -> list[str]:
    return [
        f"{name}={getattr(options, name)!r}"
        for name in OPTION_NAMES
        if getattr(options, name) != getattr(Options(), name)
    ]


def _call(function: str, arguments: list[str]) -> str:
    on_one_line = f"{function}({', '.join(arguments)})"
    if len(on_one_line) <= _LINE_LENGTH:
        return on_one_line
    return "\n".join([f"{function}(", *(f"    {argument}," for argument in arguments), ")"])
