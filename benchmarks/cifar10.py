"""The paper's CIFAR-10 table at its full schedule. DATA holds `cifar10`."""

from pathlib import Path
from typing import Any

from experiment import Experiment


def settings(row: str, column: str, data: Path) -> dict[str, Any]:
    if row == "Dense":
        return dict(config="cifar10/shallow_dense", data_root=data / "cifar10")
    units = {"model.backbone.conv_cfg.units": int(row.split()[0])}
    return dict(config="cifar10/shallow_dau", data_root=data / "cifar10", cfg_options=units)


ROWS = "Dense", "1 unit", "2 units", "4 units", "6 units"
EXPERIMENT = Experiment("cifar10", ROWS, ["Top-1"], settings)

if __name__ == "__main__":
    EXPERIMENT.main(__doc__)
