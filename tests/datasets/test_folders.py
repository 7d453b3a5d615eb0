"""Folders as they come: each layout gives the labels that were meant, or one clear message."""

import base64
import io
import json

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from pycocotools import mask as coco_masks

from dau_seg.datasets import FolderDataset, _json
from dau_seg.datasets._class_lists import read_classes
from dau_seg.datasets.internal import ImageReader, check_datasets
from dau_seg.engine import predict
from dau_seg.errors import InputError

from ..helpers import COLOURS, NAMES, cli, metrics, scene, score, train


def labels_of(number):
    return scene(number)[1] % 255


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".tif":
        tifffile.imwrite(path, pixels, **options)
    else:
        (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(
            path, **options
        )


def write(
    root,
    images="images/{s}/{n}.png",
    masks="masks/{s}/{n}.png",
    *,
    image=None,
    mask=None,
    classes=None,
    splits=("train", "train", "train", "val"),
    **options,
):
    for number, split in enumerate(splits):
        save(
            root / images.format(s=split, n=number),
            (image or (lambda a: a))(scene(number)[0]),
            **options,
        )
        save(
            root / masks.format(s=split, n=number),
            (mask or (lambda a, n: a))(labels_of(number), number),
        )
    if classes:
        (root / "classes.txt").write_text(classes)
    return root


def checked(root, **options):
    datasets = [FolderDataset(root, split, **options) for split in ("train", "val")]
    report = check_datasets(datasets)
    report.raise_faults()
    return [dataset[i]["decoded"] for dataset in datasets for i in range(len(dataset))], report


def assert_read(root, wanted=labels_of, **options):
    samples, _ = checked(root, **options)
    assert sorted(s.labels.tobytes() for s in samples) == sorted(
        wanted(n).astype(np.uint8).tobytes() for n in range(4)
    )


@pytest.mark.parametrize(
    ("images", "masks"),
    [
        ("{s}/img/{n}.jpg", "{s}/labels/{n}.png"),
        ("img_dir/{s}/{n}.jpg", "ann_dir/{s}/{n}.png"),
        ("my data/{s}_images/{n}.jpg", "my data/{s}_masks/{n}_mask.gif"),
        ("{s}/{n}.jpg", "{s}annot/{n}.png"),
        ("{s}/a{n}.jpg", "{s}/a{n}_mask.png"),
        ("{s}/{n}.jpg", "{s}/{n}.png"),
        ("{s}/{n}_sat.jpg", "{s}/{n}_mask.png"),
        ("{s}/images/2{n}_{s}ing.tif", "{s}/1st_manual/2{n}_manual1.png"),
        ("images/{s}/city{n}/x.jpg", "gt/{s}/city{n}/x.png"),
        ("images/{n}.jpg", "annotations/trimaps/{n}.png"),
        ("Images/image_{n}.jpg", "Ground Truth/mask_{n}.png"),
        ("leftImg8bit/{s}/a/{n}_leftImg8bit.png", "gtFine/{s}/a/{n}_gtFine_labelIds.png"),
    ],
)
@pytest.mark.parametrize("val", ["val", "valid"])
def test_usual_folders(images, masks, val, tmp_path):
    write(tmp_path, images, masks.replace("{s}annot", "{s}_annot"), splits=("train",) * 3 + (val,))
    before = sorted(tmp_path.rglob("*"))
    assert_read(tmp_path)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("other", "option"),
    [
        ("fov_masks/{s}/{n}.png", dict(masks="labels")),
        ("labels/{s}/{n}_2nd.png", dict(mask_suffix="_1st")),
    ],
)
def test_two_sets_of_masks_need_an_option(other, option, tmp_path):
    write(tmp_path, masks="labels/{s}/{n}_1st.png")
    write(tmp_path, masks=other, mask=lambda labels, n: labels * 0)
    with pytest.raises(InputError, match=f"dataset_options.{next(iter(option))}="):
        checked(tmp_path)
    assert_read(tmp_path, **option)


def test_a_second_spelling_of_a_split_is_not_merged_into_it(tmp_path):
    write(tmp_path, splits=("train", "train", "train2", "val", "valid"))
    assert [len(FolderDataset(tmp_path, s)) for s in ("train", "train2", "val")] == [2, 1, 1]


def test_folders_of_any_name_can_be_named(tmp_path):
    write(tmp_path, "a/{s}/{n}.png", "b/{s}/{n}.png")
    with pytest.raises(InputError, match=r"dataset_options\.images=DIR"):
        checked(tmp_path)
    assert_read(tmp_path, images="a", masks=tmp_path / "b")


def test_cvats_export(tmp_path):
    painted = np.array(COLOURS, np.uint8)
    write(
        tmp_path,
        "JPEGImages/day 1/f {n}.jpg",
        "SegmentationClass/day 1/f {n}.png",
        mask=lambda a, n: painted[a],
    )
    write(tmp_path, "JPEGImages/day 1/f {n}.jpg", "SegmentationObject/day 1/f {n}.png")
    rows = [f"{name}:{r},{g},{b}::" for name, (r, g, b) in zip(NAMES, COLOURS, strict=True)]
    (tmp_path / "labelmap.txt").write_text("\n".join(["# label:color_rgb:parts:actions", *rows]))
    (tmp_path / "ImageSets/Segmentation").mkdir(parents=True)
    (tmp_path / "ImageSets/Segmentation/default.txt").write_text(
        "".join(f"day 1/f {n}\n" for n in range(4))
    )
    assert_read(tmp_path)
    assert FolderDataset(tmp_path, "val").metainfo["classes"] == tuple(NAMES)


def test_a_held_out_share_stays_as_files_are_added(tmp_path):
    def held_out(count):
        write(tmp_path, "images/{n}.png", "masks/{n}.png", splits=[""] * count)
        train_set, val = (
            {p.name for p in FolderDataset(tmp_path, s).pairs} for s in ("train", "val")
        )
        assert len(train_set | val) == len(train_set) + len(val) == count
        return val

    first, second = held_out(40), held_out(80)
    assert first == {name for name in second if int(name) < 40}
    assert 8 <= len(second) <= 24


def labelme(root, shapes, **fields):
    save(root / "a.png", scene(0)[0])
    content = dict(shapes=shapes, imagePath="a.png", imageHeight=40, imageWidth=56) | fields
    (root / "a.json").write_text(json.dumps(content))
    return FolderDataset(root, "all")


def encoded(pixels):
    Image.fromarray(pixels).save(file := io.BytesIO(), "png")
    return base64.b64encode(file.getvalue()).decode()


Y, X = np.mgrid[:40, :56]
BOX = (Y >= 5) & (Y <= 20) & (X >= 10) & (X <= 30)


@pytest.mark.parametrize(
    ("kind", "points", "area"),
    [
        (None, [[10, 5], [30, 5], [30, 20], [10, 20]], BOX),
        ("rectangle", [[30, 20], [10, 5]], BOX),
        ("mask", [[10, 5], [30, 20]], BOX),
        ("circle", [[25, 20], [25, 32]], np.hypot(X - 25, Y - 20) <= 12.4),
        ("point", [[25, 20]], np.hypot(X - 25, Y - 20) <= 5.4),
        (
            "points",
            [[9, 9], [40, 30]],
            np.minimum(np.hypot(X - 9, Y - 9), np.hypot(X - 40, Y - 30)) <= 5.4,
        ),
        ("line", [[10, 20], [30, 20]], (abs(Y - 20.5) < 5) & (abs(X - 20) <= 10)),
        ("linestrip", [[10, 20], [20, 20], [30, 20]], (abs(Y - 20.5) < 5) & (abs(X - 20) <= 10)),
    ],
)
def test_labelmes_shapes(kind, points, area, tmp_path):
    shape = dict(label="cat", shape_type=kind, points=points, mask=encoded(np.ones((16, 21), bool)))
    dataset = labelme(tmp_path, [shape])
    assert dataset.metainfo["classes"] == ("background", "cat")
    assert (dataset[0]["decoded"].labels != area).sum() <= 0.05 * area.sum()


def test_paths_in_annotations_stay_inside_the_root(tmp_path):
    save(tmp_path / "secret.png", scene(1)[0])
    root, shapes = tmp_path / "data", [dict(label="cat", points=[[1, 1], [9, 1], [9, 9]])]
    for written in "../secret.png", str(tmp_path / "secret.png"), "..\\secret.png":
        np.testing.assert_array_equal(
            labelme(root, shapes, imagePath=written)[0]["decoded"].image, scene(0)[0]
        )
        (root / "a.png").unlink()
        assert "outside the data root" in FolderDataset(root, "all").listing_faults[0]
    labelme(root, shapes, imagePath="../secret.png", imageData=encoded(scene(2)[0]))
    (root / "a.png").unlink()
    np.testing.assert_array_equal(FolderDataset(root, "all")[0]["decoded"].image, scene(2)[0])


def test_coco_polygons_runs_overlaps_and_crowds(tmp_path):
    small, crowd = (Y // 4 == 2) & (X // 4 == 4), X >= 25
    packed = coco_masks.encode(np.asfortranarray(small, np.uint8))
    entries = [
        (7, dict(packed, counts=packed["counts"].decode()), 0),
        (3, [[10, 5, 31, 5, 31, 21, 10, 21]], 0),
        (3, dict(size=[40, 56], counts=[25 * 40, 31 * 40]), 1),
    ]
    content = dict(
        images=[dict(id=9, file_name="a.png", height=40, width=56)],
        categories=[dict(id=7, name="ball"), dict(id=3, name="box")],
        annotations=[
            dict(image_id=9, category_id=c, segmentation=s, iscrowd=k) for c, s, k in entries
        ],
    )
    save(tmp_path / "train2017/a.png", scene(0)[0])
    (tmp_path / "annotations").mkdir()
    (tmp_path / "annotations/instances_train2017.json").write_text(json.dumps(content))
    dataset = FolderDataset(tmp_path, "all")
    assert dataset.metainfo["classes"] == ("background", "box", "ball")
    np.testing.assert_array_equal(
        dataset[0]["decoded"].labels, np.select([small, BOX, crowd], [2, 1, 255])
    )


@pytest.mark.parametrize("name", ["labelme_json", "labelme_voc", "coco"])
def test_real_exports_agree_with_labelmes_own_labels(name, real_data):
    dataset = FolderDataset(real_data / "exports" / name, "all")
    assert len(dataset) == 3
    for index, pair in enumerate(dataset.pairs):
        truth = np.load(
            real_data / f"exports/labelme_voc/SegmentationClassNpy/{pair.image.stem}.npy"
        )
        counted = truth >= (0 if name == "coco" else -1)  # that export drops the ignored areas
        assert (dataset[index]["decoded"].labels == truth.astype(np.uint8))[counted].mean() > 0.99


def test_a_real_roboflow_export(real_data):
    dataset = FolderDataset(real_data / "exports/roboflow", "val")
    assert (len(dataset), dataset.metainfo["classes"][:2]) == (5, ("background", "cabinet"))
    np.testing.assert_array_equal(dataset[0]["decoded"].labels, Image.open(dataset.pairs[0].mask))


def test_limits_refuse_before_the_work(tmp_path, monkeypatch):
    (tmp_path / "a.json").write_text('{"shapes": ["[[[\\"", ' + "[" * 100_000)
    with pytest.raises(InputError, match="nests deeper"):
        FolderDataset(tmp_path, "train")
    monkeypatch.setattr(_json, "MAX_JSON_BYTES", 1000)
    with pytest.raises(InputError, match="over the limit"):
        FolderDataset(tmp_path, "train")
    save(
        tmp_path / "b.tif",
        np.zeros((4, 4, 65), np.uint8),
        planarconfig="contig",
        photometric="minisblack",
    )
    with pytest.raises(InputError, match="over 64 bands"):
        ImageReader().read(tmp_path / "b.tif")


def levels(*values, dtype=np.uint8):
    return lambda labels, number: np.array(values, dtype)[labels]


def paletted(labels, number):
    order = np.roll(range(3), number)
    picture = Image.fromarray(np.argsort(order).astype(np.uint8)[labels])
    picture.putpalette(np.array(COLOURS)[order].ravel().tolist())
    return picture


@pytest.mark.parametrize(
    ("mask", "classes", "needed"),
    [
        (levels(0, 128, 255), None, None),
        (levels(*COLOURS), None, "colours"),
        (levels(0, 100, 255), "a 0 0 0\nb 100 100 100\nc 255 255 255", None),
        (levels(0, 128, 255), "a\nb\nc", dict(mask_values=[0, 128, 255])),
        (levels(1, 2, 3), "a\nb\nc", dict(mask_values=[1, 2, 3])),
        (levels(10, 500, 7100, dtype=np.uint16), "class;id\nc;7100\na;10\nb;500", None),
        (levels(0, 1, 2), "__ignore__\n_background_\nb\nc", None),
        (paletted, "a\nb\nc", "palette gives index"),
    ],
)
def test_what_stands_for_the_classes(mask, classes, needed, tmp_path):
    write(tmp_path, mask=mask, classes=classes)
    if needed == "colours":  # in the order of the colours
        return assert_read(tmp_path, lambda n: np.array([0, 2, 1])[labels_of(n)])
    if needed:
        with pytest.raises(InputError, match="a fault") as caught:
            checked(tmp_path)
        assert str(needed if isinstance(needed, str) else needed["mask_values"]).replace(
            ", ", ","
        ) in str(caught.value)
    if not isinstance(needed, str):
        assert_read(tmp_path, **needed or {})


@pytest.mark.parametrize(
    ("mask", "option"),
    [
        (lambda a, n: a == 1 if n == 2 else (a == 1) * np.uint8(255), dict(label_255="foreground")),
        (lambda a, n: (a == 1) * np.uint8(255 if n else 1), dict(label_255="foreground")),
        (
            lambda a, n: ((a == 1) * 200 + np.roll(a == 1, 1, 1) * 55).astype(np.uint8),
            dict(mask_threshold=128),
        ),
    ],
)
def test_two_classes_that_need_an_option(mask, option, tmp_path):
    write(tmp_path, mask=mask, classes="ground\ncrack")
    with pytest.raises(InputError, match=f"(?s)a fault.*{next(iter(option))}"):
        checked(tmp_path)
    assert_read(tmp_path, lambda n: labels_of(n) == 1, **option)


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("tif", dict(compression="jpeg")),
        ("tif", dict(compression="jpeg2000", compressionargs=dict(reversible=False, level=30))),
        ("webp", {}),
    ],
)
def test_lossy_masks_are_one_fault(suffix, options, tmp_path):
    write(tmp_path, classes="a\nb\nc")
    for path in list(tmp_path.glob("masks/*/*")):
        save(path.with_suffix(f".{suffix}"), np.asarray(Image.open(path)), **options)
        path.unlink()
    with pytest.raises(InputError, match=r"(?s)a fault.*compression alters labels.*3 more"):
        checked(tmp_path)


def test_leaks_are_found_by_content(tmp_path):
    write(tmp_path, "images/{s}/x{n}.png", "masks/{s}/x{n}.png")
    for kind in "images", "masks":
        (tmp_path / kind / "val/x3.png").rename(tmp_path / kind / "val/x0.png")
    assert not checked(tmp_path)[1].warnings
    save(tmp_path / "images/val/x0.png", scene(1)[0] ^ (Y + X == 9)[..., None].astype(np.uint8))
    assert "x0 (as x1)" in checked(tmp_path)[1].warnings[0]
    save(tmp_path / "images/val/x0.png", scene(1)[0])
    with pytest.raises(InputError, match=r"x0 \(as x1\)"):
        checked(tmp_path)


@pytest.mark.parametrize(
    "stored",
    [
        lambda a: a * np.uint16(16),
        lambda a: a.astype(np.uint16),
        lambda a: a / 99 - 7,
        lambda a: a.astype(np.int16) - 900,
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        dict(photometric="rgb"),
        dict(photometric="minisblack", planarconfig="contig", compression="lzw"),
    ],
)
def test_deep_images_keep_their_contrast(stored, options, tmp_path):
    samples, _ = checked(write(tmp_path, "images/{s}/{n}.tif", image=stored, **options))
    assert np.abs(samples[0].image.astype(int) - scene(0)[0]).max() < 9


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_tiff_orientation(orientation, tmp_path):
    stored = [
        lambda a: a,
        np.fliplr,
        lambda a: a[::-1, ::-1],
        np.flipud,
        np.transpose,
        np.rot90,
        lambda a: a[::-1, ::-1].T,
        lambda a: np.rot90(a, -1),
    ]
    grey = scene(0)[0][..., 0]
    save(tmp_path / "a.tif", stored[orientation - 1](grey), extratags=[(274, "H", 1, orientation)])
    np.testing.assert_array_equal(ImageReader().read(tmp_path / "a.tif")[..., 0], grey)


def five_bands(image):
    return image[..., [0, 1, 2, 0, 2]].astype(np.uint16) * 8


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (five_bands, dict(photometric="minisblack", planarconfig="contig")),
        (five_bands, dict(photometric="minisblack")),
        (
            lambda a: five_bands(a).transpose(2, 0, 1),
            dict(photometric="minisblack", planarconfig="separate"),
        ),
        (lambda a: five_bands(a).transpose(2, 0, 1), dict(imagej=True, metadata=dict(axes="CYX"))),
    ],
)
def test_all_bands_or_chosen_ones(image, options, tmp_path):
    write(tmp_path, "images/{s}/{n}.tif", image=image, **options)
    assert checked(tmp_path)[0][0].image.shape == (40, 56, 5)
    samples, _ = checked(tmp_path, bands=[4, 1, 3], value_range=[0, 8 * 255])
    np.testing.assert_array_equal(samples[0].image, scene(0)[0][..., ::-1])


def test_a_stack_is_read_page_by_page(tmp_path):
    save(tmp_path / "images/a.tif", np.stack([scene(n)[0] for n in range(4)]))
    save(
        tmp_path / "masks/a.tif",
        np.stack([labels_of(n) for n in range(4)]),
        photometric="minisblack",
    )
    assert_read(tmp_path)


@pytest.mark.parametrize("config", ["custom/alexnet_dau", "custom/unet_dau"])
def test_what_a_run_worked_out_serves_test_predict_and_export(config, tmp_path, capsys):
    root = write(
        tmp_path / "data",
        "img/{n}.tif",
        "gt/{n}.png",
        image=five_bands,
        mask=levels(0, 128, 255),
        photometric="minisblack",
        planarconfig="contig",
    )
    run, checkpoint = tmp_path / "run", tmp_path / "run/iter_2.pth"
    assert (
        train(
            root, run, "--iters", 2, "--cfg-options", "train_dataloader.batch_size=2", config=config
        )
        == 0
    )
    assert "3 classes, as no file lists them, are 0, 128, 255" in capsys.readouterr().out
    # A brighter training image with a fourth class would change all of it.
    save(
        root / "img/10.tif",
        five_bands(scene(9)[0]) * 9,
        photometric="minisblack",
        planarconfig="contig",
    )
    save(root / "gt/10.png", levels(0, 128, 60)(labels_of(9), 0))
    assert score(root, checkpoint, tmp_path / "test", "--out", tmp_path / "out", config=config) == 0
    assert metrics(tmp_path / "test")["per_class_iou"] == metrics(run)["per_class_iou"]
    written = next((tmp_path / "out").iterdir())
    np.testing.assert_array_equal(
        predict(checkpoint, root / f"img/{written.stem}.tif"), Image.open(written)
    )
    assert cli("export", checkpoint) == 0
    stated = {
        p.key: json.loads(p.value)
        for p in pytest.importorskip("onnx").load(run / "iter_2.onnx").metadata_props
    }
    assert stated["value_range"] == [0, pytest.approx(8 * 249)]


def test_a_released_checkpoint_reads_deep_images_as_before(run, own_data, tmp_path):
    content = torch.load(run / "iter_40.pth")
    meta = content["meta"]
    del meta["settled"], meta["cfg"]
    meta |= dict(dau_seg_format=1, config=meta.pop("plain_config"))
    torch.save(content, tmp_path / "old.pth")
    for path in list(own_data.glob("images/*/*")):
        save(path.with_suffix(".tif"), np.asarray(Image.open(path)).astype(np.uint16) * 256 + 9)
        path.unlink()
    assert score(own_data, tmp_path / "old.pth", tmp_path / "test") == 0
    assert metrics(tmp_path / "test")["data"] == metrics(run)["data"]


@pytest.mark.parametrize(
    ("text", "values", "has_colours"),
    [
        ("Pixel Value, Class\n0, open sky\n1, road", None, False),
        ("My classes\n\nName;Wert\nroad;9\nopen sky;4", (4, 9), False),
        ("name\nopen sky\nroad", None, False),
        (",name\n0,open sky\n1,road", None, False),
        ("1: open sky\n2: road", (1, 2), False),
        ("open sky=0\nroad=255", (0, 255), False),
        ("id name\n0 open sky\n1 road\n255 void", None, False),
        ("b|g|r|label|note\n3|2|1|open sky|up\n6|5|4|road|down", None, True),
        ('id,colour,class name\n1,"(1, 2, 3)",open sky\n2,"(4, 5, 6)",road', (1, 2), True),
        ("class\thex\nopen sky\t#010203\nroad\t#040506", None, True),
        ("1 2 3 open sky\n4 5 6 road", None, True),
        ("open sky,0,1,2,3\nroad,1,4,5,6", None, True),
    ],
)
def test_class_lists(text, values, has_colours, tmp_path):
    (tmp_path / "classes.csv").write_text(text)
    classes = read_classes(tmp_path / "classes.csv")
    assert (classes.names, classes.values) == (("open sky", "road"), values)
    assert classes.colours == (((1, 2, 3), (4, 5, 6)) if has_colours else None)


@pytest.mark.parametrize("title", ["Pixel Value", "grey level", "id"])
def test_the_title_of_a_lone_column_of_numbers_is_no_class(title, tmp_path):
    (tmp_path / "classes.csv").write_text(f"{title}\n0\n1\n2\n")
    assert read_classes(tmp_path / "classes.csv").names == ("0", "1", "2")
