"""Send a study's findings to Weights & Biases."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from dicali.report.page import Findings
from dicali.support.warning import warn

#: A wandb whose ``login`` cannot be kept from prompting still has ``api.api_key``.
_QUESTION = """
import inspect, wandb
if "prompt" in inspect.signature(wandb.login).parameters:
    print(bool(wandb.login(prompt=False, verify=False)))
else:
    print(bool(wandb.api.api_key))
"""


def stay_offline_without_login() -> None:
    """Put W&B in offline mode unless it has credentials, so that it never prompts."""
    mode = os.environ.get("WANDB_MODE", "online")
    if mode in ("online", "shared") and not _has_credentials():
        print(
            "W&B has no login, so runs are kept offline. Upload them with `wandb sync`.",
            file=sys.stderr,
        )
        os.environ["WANDB_MODE"] = mode = "offline"
    if mode in ("offline", "dryrun"):
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")


def _has_credentials() -> bool:
    """Ask in another process, since wandb reads its mode only once. Nothing goes to the network."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    quiet = os.environ | {"WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}
    asked = subprocess.run(
        [sys.executable, "-c", _QUESTION], env=quiet, capture_output=True, text=True
    )
    answer = asked.stdout.split()[-1:]
    if answer not in (["True"], ["False"]):
        reason = asked.stderr.strip().rpartition("\n")[2] or f"exit status {asked.returncode}"
        warn(
            f"wandb could not say whether it has a login ({reason}), so it is taken to have none. "
            "To log online, set WANDB_API_KEY."
        )
    return answer == ["True"]


def log_method(
    findings: Findings, method: str, configuration: dict[str, Any], folder: Path, group: str
) -> None:
    """One run: the method's mean scores, rows, curves and map, and the figures in ``folder``.

    The first method's run also has the whole comparison's table, and the verdict.
    """
    stay_offline_without_login()
    folder = folder.resolve()  # W&B's service may have started in another working directory
    import wandb
    from lightning.pytorch.loggers import WandbLogger

    # Started here, because WandbLogger would otherwise take over a run that the user has open.
    run = wandb.init(
        project=os.environ.get("WANDB_PROJECT", "dicali"),
        name=method,
        group=group,
        job_type="compare",
        dir=folder,
        reinit="create_new",
        settings=wandb.Settings(silent=True, console="off"),
    )
    with run:
        logger = WandbLogger(experiment=run)
        logger.log_hyperparams({"method": method, **configuration})
        rows = findings.results[findings.results.method == method]
        for curve in (
            run_curves for run_curves in findings.curves if run_curves["method"] == method
        ):
            axis = curve.get("axis", "epoch")
            run.define_metric(f"{curve['run']}/*", step_metric=axis)
            for epoch, values in enumerate(curve["epochs"]):
                run.log(
                    {f"{curve['run']}/{name}": value for name, value in values.items()}
                    | {axis: epoch}
                )
        for channel, channel_rows in (
            rows.groupby("channel", sort=False) if "channel" in rows else [("", rows)]
        ):
            logger.log_metrics(
                _means(
                    channel_rows, findings.headline.get(method), f"{channel}/" if channel else ""
                )
            )
        if method == findings.results.method.iloc[0]:
            logger.log_table("comparison", dataframe=findings.summary)
            run.log({"verdict": " ".join(findings.answer)})
            run.notes = " ".join([*findings.answer, *findings.notes])
        logger.log_table("results", dataframe=rows)
        for section in findings.all_sections:
            if section.png:
                image = str(folder / "figures" / f"{section.key}.png")
                logger.log_image(section.key, [image], caption=[section.title])
        if maps := [name for name in findings.maps if name.partition("-")[0] == method]:
            artifact = wandb.Artifact(f"map-{method}", type="calibration-map")
            for name in maps:
                artifact.add_file(str(folder / "maps" / f"{name}.json"))
            logger.experiment.log_artifact(artifact)


def _means(rows: pd.DataFrame, headline: str | None, prefix: str) -> dict[str, float]:
    """Over seeds. Several settings go under their names, and the headline one also without."""
    scores = rows.drop(columns=["seed", "weight", "chosen"], errors="ignore").groupby(
        "setting", sort=False
    )
    metrics: dict[str, float] = {}
    for setting, means in scores.mean(numeric_only=True).iterrows():
        starts = [f"{setting}/"] if scores.ngroups > 1 else []
        if scores.ngroups == 1 or setting == headline:
            starts.append("")
        metrics |= {
            prefix + start + str(name): mean
            for start in starts
            for name, mean in means.dropna().items()
        }
    return metrics
