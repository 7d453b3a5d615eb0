"""custom/dinov2_dau on a GPU, where the backbone sees each patch afresh, and no stored features."""

from pathlib import Path
from typing import Any

from experiment import Experiment
from scores import FOLDERS


def settings(row: str, column: str, data: Path) -> dict[str, Any]:
    family = "camvid" if column == "CamVid" else "custom"
    return dict(
        config=f"{family}/{row}",
        data_root=data / FOLDERS[column.lower()],
        cfg_options={"train_cfg.val_interval": 200},
    )


EXPERIMENT = Experiment("dinov2_gpu", ["dinov2_dau", "dinov2_dilated"], ["CamVid", "VOC"], settings)

if __name__ == "__main__":
    EXPERIMENT.main(__doc__)
