"""Hybrid loss or calibration, on the Iberian tutorial's own module.

    python examples/downscaling_comparison.py [FOLDER] OUTPUT

FOLDER is that of downscaling.py. An interrupted run resumes from OUTPUT.
"""

import argparse
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
from downscaling import CHANNELS, EVALUATE, KNOWN, TRAIN, VALIDATE, Downscaler, Iberia, winters
from torch.utils.data import DataLoader

import dicali

METHODS = ["raw", "mean_shift", "validation_bias", "ksd", "quantile_mapping", "tuned"]
METHODS += ["hybrid_wasserstein", "hybrid_mmd", "hybrid_wasserstein_unlabelled"]
METHODS += ["hybrid_wasserstein_calibrated"]


class Winters(lightning.LightningDataModule):
    def __init__(self, data: Iberia) -> None:
        super().__init__()
        self.data = data

    def train_dataloader(self) -> DataLoader:
        return self.data.loader(TRAIN, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return self.data.loader(VALIDATE)

    def test_dataloader(self) -> DataLoader:
        return self.data.loader(EVALUATE)


def main(folder: Path | None, output: Path | None, **changes: Any) -> Any:
    data = Iberia(folder)
    known = winters(data.observed, KNOWN)
    return dicali.compare(
        lambda: Downscaler(data.cells.size),
        Winters(data),
        {
            name: dicali.Knowledge.by_group(known[:, i], data.cells)
            for i, name in enumerate(CHANNELS)
        },
        capture="network",
        channels=CHANNELS,
        groups=data.cells,
        unscale=(data.mean, data.std),
        output=output,
        title="Downscaling winters over Iberia",
        **{"methods": METHODS, "max_epochs": 200, "patience": 10} | changes,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", help="by default, the data is downloaded")
    parser.add_argument("output", type=Path)
    main(**vars(parser.parse_args()))
