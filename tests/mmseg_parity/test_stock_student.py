"""A teacher for a config of mmseg's own parts."""

import pytest
from PIL import Image

import dau_seg

from ..helpers import scene


@pytest.mark.parametrize("has_unlabelled", [True, False])
def test_a_wrapped_stock_dataset_is_taught(has_unlabelled, config, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    teacher = dau_seg.train(config(), work_dir="teacher")
    student = config()
    loader = student["train_dataloader"]
    loader["dataset"] = dict(type="RepeatDataset", times=2, dataset=loader["dataset"])
    (tmp_path / "more").mkdir()
    for seed in range(10, 14):
        Image.fromarray(scene(seed, (64, 64))[0]).save(tmp_path / f"more/{seed}.png")
    result = dau_seg.train(
        student,
        work_dir="student",
        teacher=f"teacher/{teacher['checkpoint']}",
        unlabelled="more" if has_unlabelled else None,
        iters=8,
    )
    assert len(list(tmp_path.glob("dau-seg/teacher-*/*.png"))) == (4 if has_unlabelled else 5)
    assert result["teacher"]["mIoU"] == pytest.approx(teacher["mIoU"], abs=0.5)
