import shutil

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from dau_seg.datasets import (
    CamVidDataset,
    CIFAR10Dataset,
    FolderDataset,
    VOCSBDDataset,
    _check,
    check_datasets,
)
from dau_seg.errors import InputError

from ..helpers import cli, scene, write_class_folders, write_pair


def names(dataset):
    return [pair.name for pair in dataset.pairs]


def write_voc(root, voc="VOCdevkit/VOC2011", train="a\nb", val="c\nd", sbd_train="b\nd\ne"):
    """VOC's masks are all 1, and SBD's all 2."""
    voc, sbd = root / voc, root / "benchmark_RELEASE/dataset"
    for folder in "ImageSets/Segmentation", "JPEGImages", "SegmentationClass":
        (voc / folder).mkdir(parents=True)
    for folder in "img", "cls":
        (sbd / folder).mkdir(parents=True)
    (voc / "ImageSets/Segmentation/train.txt").write_text(train)
    (voc / "ImageSets/Segmentation/val.txt").write_text(val)
    (sbd / "train.txt").write_text(sbd_train)
    for name in "abcd":
        Image.new("RGB", (5, 4)).save(voc / f"JPEGImages/{name}.jpg")
        Image.new("L", (5, 4), 1).save(voc / f"SegmentationClass/{name}.png")
    for name in "bde":
        Image.new("RGB", (5, 4)).save(sbd / f"img/{name}.jpg")
        savemat(sbd / f"cls/{name}.mat", {"GTcls": {"Segmentation": np.full((4, 5), 2, np.uint8)}})
    return root


@pytest.mark.parametrize(
    "voc", ["VOCdevkit/VOC2011", "TrainVal/VOCdevkit/VOC2011", "VOCdevkit/VOC2012"]
)
def test_voc_splits_and_whose_mask_wins(voc, tmp_path):
    train = VOCSBDDataset(write_voc(tmp_path, voc), "train")
    assert dict(
        zip(names(train), (s["decoded"].labels[0, 0] for s in train), strict=False)
    ) == dict(a=1, b=1, d=1, e=2)
    assert names(VOCSBDDataset(tmp_path, "val")) == ["c"]


def test_an_overlap_of_the_voc_lists_is_refused(tmp_path):
    with pytest.raises(InputError, match="a in both"):
        VOCSBDDataset(write_voc(tmp_path, val="a\nc"), "val")


def test_the_full_lists_give_the_published_counts(real_data, tmp_path):
    lists = [
        (real_data / f"splits/{n}.txt").read_text()
        for n in ("VOC2011/train", "VOC2011/val", "SBD/train")
    ]
    write_voc(tmp_path, "VOCdevkit/VOC2011", *lists)
    splits = {
        split: names(VOCSBDDataset(tmp_path, split)) for split in ("train", "sbd_train", "val")
    }
    assert list(map(len, splits.values())) == [8825, 8498, 736]
    assert splits["val"] == sorted(
        (real_data / "splits/VOC2011/seg11valid.txt").read_text().split()
    )


def test_real_files(real_data):
    voc, sbd = VOCSBDDataset(real_data, "val"), VOCSBDDataset(real_data, "sbd_val")
    camvid = CamVidDataset(real_data / "CamVid", "val")
    assert [len(voc), len(sbd), len(camvid)] == [220, 2, 101]
    np.testing.assert_array_equal(voc[0]["decoded"].labels, Image.open(voc.pairs[0].mask))
    assert 0 < sbd[0]["decoded"].labels.max() <= 20
    stored = np.asarray(Image.open(camvid.pairs[0].mask))
    np.testing.assert_array_equal(camvid[0]["decoded"].labels, np.where(stored == 11, 255, stored))


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ("voc2011_sbd/alexnet_dau", ["benchmark_RELEASE", "http"]),
        ("camvid/alexnet_dau", ["trainannot", "http"]),
        ("custom/alexnet_dau", ["classes.txt", "masks/train"]),
        ("cifar10/shallow_dau", ["train/CLASS", "http"]),
    ],
)
def test_a_missing_dataset_shows_the_layout(config, words, tmp_path, refused):
    refused(cli("train", config, "--data-root", tmp_path, "--work-dir", tmp_path / "run"), *words)
    assert not (tmp_path / "run").exists()


def faults(root, **options):
    return check_datasets(
        [FolderDataset(root, split, **options) for split in ("train", "val")]
    ).messages()


def test_litter_mixed_suffixes_and_decomposed_accents_are_no_faults(own_data):
    folder = own_data / "images/train"
    for litter in ".DS_Store", "._scene 0.png", "Thumbs.db":
        (folder / litter).write_bytes(b"\0\5\26\7")
    Image.open(folder / "scene 0.png").save(folder / "cafe\u0301.JPEG")
    (folder / "scene 0.png").unlink()
    (own_data / "masks/train/scene 0.png").rename(own_data / "masks/train/caf\u00e9.PNG")
    assert faults(own_data) == []
    assert len(FolderDataset(own_data, "train")) == 5


def test_check_data_lists_every_fault_at_once(own_data, tmp_path, refused):
    image, labels = scene(0)
    write_pair(own_data, "train", "seven", image, labels * 0 + 7)
    write_pair(own_data, "train", "short", image, labels[1:])
    write_pair(own_data, "val", "scene 0", image, labels)
    (own_data / "masks/train/scene 1.png").unlink()
    (own_data / "images/train/scene 2.png").unlink()
    (own_data / "images/train/scene 3.png").write_bytes(b"")
    status = cli("check-data", "custom/alexnet_dau", "--data-root", own_data, "--out", tmp_path)
    refused(
        status,
        "6 errors",
        "label 7",
        "56x39",
        "scene 0 (as",
        "no mask",
        "no image",
        "scene 3.png",
    )
    assert Image.open(tmp_path / "overlays.png").width > 1000


def test_an_empty_split_is_a_fault(own_data):
    for path in own_data.glob("*/val/*"):
        path.unlink()
    assert ["'val' is empty" in fault for fault in faults(own_data)] == [True]


def test_two_classes_of_0_and_255_need_an_option(tmp_path):
    image, labels = scene(0)
    (tmp_path / "classes.txt").write_text("road\ncrack\n")
    for split in "train", "val":
        write_pair(tmp_path, split, split, image + len(split), (labels == 1) * np.uint8(255))
    assert ["dataset_options.label_255=foreground" in fault for fault in faults(tmp_path)] == [True]
    assert faults(tmp_path, label_255="foreground") == []
    assert ["one class only" in fault for fault in faults(tmp_path, label_255="void")] == [True]
    decoded = FolderDataset(tmp_path, "val", label_255="foreground")[0]["decoded"]
    np.testing.assert_array_equal(decoded.labels, labels == 1)


def test_the_check_reads_again_only_what_changed(own_data, monkeypatch):
    assert faults(own_data) == []
    read, usual = [], _check._pair_facts
    monkeypatch.setattr(_check, "_pair_facts", lambda *a: read.append(a[-1].mask.name) or usual(*a))
    Image.new("L", (56, 40), 9).save(own_data / "masks/val/scene 5.png")
    assert len(faults(own_data)) == 1
    assert read == ["scene 5.png"]


def test_cifar10_batches_and_folders(tmp_path):
    planes = np.arange(3 * 32 * 32).astype(np.uint8)
    for number, name in enumerate(["test_batch", *(f"data_batch_{n}" for n in range(1, 6))]):
        (tmp_path / f"{name}.bin").write_bytes(bytes([number]) + planes.tobytes())
    train = CIFAR10Dataset(tmp_path, "train")
    assert (train.labels, CIFAR10Dataset(tmp_path, "val").labels) == ([1, 2, 3, 4, 5], [0])
    np.testing.assert_array_equal(train[0]["decoded"][0].transpose(2, 0, 1).ravel(), planes)

    root = write_class_folders(tmp_path / "folders", other_split="test")
    shutil.rmtree(root / "test/car")
    assert CIFAR10Dataset(root, "val").labels == [1, 1, 2, 2]


def test_a_fault_is_a_record_of_its_kind_and_its_file(own_data):
    cut_off, alone = own_data / "images/train/scene 0.png", own_data / "images/train/a: b. C.png"
    cut_off.write_bytes(cut_off.read_bytes()[:200])
    Image.fromarray(scene(9)[0]).save(alone)
    report = check_datasets([FolderDataset(own_data, "train")])
    assert {(f.kind, f.path) for f in report.faults} == {
        ("damaged_file", cut_off),
        ("no_mask", alone),
    }


def write_voc_with_extra_masks(root, name="trainaug", line="{}"):
    """As mmseg's converter leaves it. The extra masks are all 2, and "d" is also a val image."""
    voc = write_voc(root, "VOCdevkit/VOC2012") / "VOCdevkit/VOC2012"
    (root / "benchmark_RELEASE").rename(root / "VOCdevkit/VOCaug")
    (voc / "SegmentationClassAug").mkdir()
    for seed, image in enumerate("abcdef"):
        pixels = np.random.default_rng(seed).integers(0, 255, (4, 5, 3), np.uint8)
        Image.fromarray(pixels).save(voc / f"JPEGImages/{image}.jpg")
        Image.new("L", (5, 4), 2).save(voc / f"SegmentationClassAug/{image}.png")
    lines = "".join(line.format(image, image) + "\n" for image in "def")
    (voc / f"ImageSets/Segmentation/{name}.txt").write_text(lines)
    return voc


def first_labels(dataset):
    return {
        name: s["decoded"].labels[0, 0] for name, s in zip(names(dataset), dataset, strict=False)
    }


@pytest.mark.parametrize("root", [".", "VOCdevkit", "VOCdevkit/VOC2012"])
@pytest.mark.parametrize(
    ("name", "line"),
    [("aug", "{}"), ("trainaug", "{}"), ("train_aug", "/JPEGImages/{}.jpg /Aug/{}.png")],
)
def test_voc_with_extra_masks_trains_on_them_and_scores_none(root, name, line, tmp_path):
    write_voc_with_extra_masks(tmp_path, name, line)
    assert first_labels(VOCSBDDataset(tmp_path / root, "train")) == dict(a=1, b=1, d=1, e=2, f=2)
    assert names(VOCSBDDataset(tmp_path / root, "val")) == ["c"]


def test_sbd_may_lie_in_vocaug(tmp_path):
    write_voc(tmp_path, "VOCdevkit/VOC2012")
    (tmp_path / "benchmark_RELEASE").rename(tmp_path / "VOCdevkit/VOCaug")
    assert first_labels(VOCSBDDataset(tmp_path, "train")) == dict(a=1, b=1, d=1, e=2)
    assert names(VOCSBDDataset(tmp_path, "val")) == ["c"]


def test_a_folder_in_vocs_layout_trains_on_the_extra_masks_unless_its_run_did_not(tmp_path):
    voc = write_voc_with_extra_masks(tmp_path)
    assert first_labels(FolderDataset(voc, "train")) == dict(a=1, b=1, e=2, f=2)
    assert names(FolderDataset(voc, "val")) == ["c", "d"]
    assert names(FolderDataset(voc, "train", revision=3)) == ["a", "b"]
