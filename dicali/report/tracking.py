"""Send a study's findings to Weights & Biases."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from dicali.report.page import Findings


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
    question = "import sys, wandb; sys.exit(0 if wandb.api.api_key else 3)"
    quiet = os.environ | {"WANDB_ERROR_REPORTING": "false"}
    asked = subprocess.run([sys.executable, "-c", question], env=quiet, capture_output=True)
    return asked.returncode != 3  # wandb reports any other trouble best itself


def log_method(
    findings: Findings, method: str, configuration: dict[str, Any], folder: Path, group: str
) -> None:
    """One run: the method's mean scores, its rows, the figures in ``folder``, and its map."""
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
        scores = rows.drop(columns=["seed", "weight"], errors="ignore").groupby(
            "setting", sort=False
        )
        for setting, means in scores.mean(numeric_only=True).iterrows():
            prefix = f"{setting}/" if scores.ngroups > 1 else ""
            logger.log_metrics({prefix + name: mean for name, mean in means.dropna().items()})
        if scores.ngroups > 1 and method in findings.headline:
            best = scores.get_group(findings.headline[method])
            logger.log_metrics(best.mean(numeric_only=True).dropna().to_dict())
        logger.log_table("results", dataframe=rows)
        for section in findings.sections:
            if section.png:
                image = str(folder / "figures" / f"{section.key}.png")
                logger.log_image(section.key, [image], caption=[section.title])
        if method in findings.maps:
            artifact = wandb.Artifact(f"map-{method}", type="calibration-map")
            artifact.add_file(str(folder / "maps" / f"{method}.json"))
            logger.experiment.log_artifact(artifact)
