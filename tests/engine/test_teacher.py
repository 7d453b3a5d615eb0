"""Training with a teacher."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image

import dau_seg
from dau_seg.checkpoints import Checkpoint
from dau_seg.config import Flags, training_flags
from dau_seg.engine._api import prepare_run
from dau_seg.engine._teacher_scores import ScoreStore, TopTwo, draw_labels
from dau_seg.inference import Piece, Segmenter

from ..helpers import NAMES, REPOSITORY, TINY_DENSE, cli, metrics, scene, score, train, write_pair


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def unlabelled(tmp_path):
    (folder := tmp_path / "unlabelled/deeper").mkdir(parents=True)
    for seed in range(20, 35):
        Image.fromarray(scene(seed)[0]).save(folder / f"{seed}.png")
    return folder.parent


@pytest.fixture
def seen(monkeypatch):
    """The sizes of the images that any network is asked to label."""
    sizes, labels = [], Segmenter._label

    def counted(self, image, *readers):
        sizes.extend(image.picture.pixels.shape[:2] for _ in readers)
        return labels(self, image, *readers)

    monkeypatch.setattr(Segmenter, "_label", counted)
    return sizes


def training_set(data, folder, teacher, unlabelled=None, **options):
    steps = [dict(type=name) for name in ("LoadImage", "LoadMask", "PackSegInputs")]
    options = {"train_dataloader.dataset.pipeline": steps, "teacher_cfg": options}
    flags = Flags(data, options, folder, teacher=teacher, unlabelled=unlabelled)
    return prepare_run(training_flags(TINY_DENSE, flags)).train_dataloader.dataset


def image_and_labels(sample):
    return sample["inputs"].flip(0), sample["data_samples"].gt_sem_seg.data[0].numpy()


def test_a_taught_run_grows_resumes_stands_alone_and_says_so(
    run, data, unlabelled, tmp_path, seen, capsys, refused
):
    teacher, folder = shutil.copy(run / "iter_40.pth", tmp_path / "teacher.pth"), tmp_path / "a"
    flags = "--teacher", teacher, "--unlabelled", unlabelled
    assert train(data, folder, *flags, config=TINY_DENSE) == 0
    result, said = metrics(folder), capsys.readouterr().out
    assert (result["iter"], len(seen)) == (80, 15)  # four times the images
    assert "5 labelled images and 15 model-labelled ones" in said
    assert result["teacher"]["mIoU"] == pytest.approx(metrics(run)["mIoU"], abs=0.5)
    assert min(result["teacher"]["seconds_per_image"].values()) > 0

    weights = Checkpoint.open(folder / "iter_80.pth").fingerprint()
    for config, more in (TINY_DENSE, flags), (folder / "config.py", ()):
        (folder / "iter_80.pth").unlink()
        assert train(data, folder, "--resume", *more, config=config) == 0
        assert Checkpoint.open(folder / "iter_80.pth").fingerprint() == weights
    assert len(seen) == 15
    Image.fromarray(scene(99)[0]).save(unlabelled / "deeper/20.png")
    refused(train(data, folder, "--resume", *flags, config=TINY_DENSE), "other unlabelled images")

    teacher.unlink(), shutil.rmtree(unlabelled), shutil.rmtree(tmp_path / "cache")
    assert cli("compare", run, folder, "--out", tmp_path / "report.html") == 0
    assert "15 model-labelled" in (tmp_path / "report.html").read_text()
    for split, teachers in ("val", result["teacher"]["mIoU"]), ("train", None):
        assert dau_seg.evaluate(folder / "iter_80.pth", split=split)["teacher"]["mIoU"] == teachers
    assert score(data, folder / "iter_80.pth", tmp_path / "b", config=folder / "config.py") == 0


def test_iters_holds_and_a_second_student_reuses_the_scores(run, data, unlabelled, tmp_path, seen):
    for seed in 1, 2:
        keywords = dict(teacher=run / "iter_40.pth", unlabelled=unlabelled, iters=2, seed=seed)
        result = dau_seg.train(
            TINY_DENSE, data_root=data, work_dir=tmp_path / f"{seed}", **keywords
        )
        assert (result["iter"], len(seen)) == (2, 14 + seed)
        entry = next((tmp_path / "cache").rglob("*.png"))
        entry.write_bytes(entry.read_bytes()[:-30] + bytes(30))  # this one is computed again


def test_the_labels_are_the_teachers_by_name(run, own_data, unlabelled, tmp_path):
    (own_data / "classes.txt").write_text("\n".join(NAMES[1:] + NAMES[:1]))
    dataset = training_set(own_data, tmp_path / "a", run / "iter_40.pth", unlabelled, soft=False)
    assert len(dataset) == 2 * 5 + 15
    image, labels = image_and_labels(dataset[len(dataset) - 1])
    expected = dau_seg.Segmenter(run / "iter_40.pth")(image)
    assert len(np.unique(expected)) > 1
    assert ((expected.astype(int) - 1) % 3 == labels).mean() > 0.995


def test_other_classes_and_missing_parts_are_refused(run, own_data, unlabelled, tmp_path, refused):
    teacher = "--teacher", run / "iter_40.pth"
    refused(train(own_data, tmp_path / "a", "--unlabelled", unlabelled), "--teacher")
    refused(train(own_data, tmp_path / "a", *teacher, "--unlabelled", "nowhere"), "nowhere")
    refused(
        train(own_data, tmp_path / "a", *teacher, "--cfg-options", "teacher_cfg.sfot=1"), "no sfot"
    )
    (own_data / "classes.txt").write_text("\n".join([*NAMES[:2], "kerb"]))
    refused(train(own_data, tmp_path / "a", *teacher), "lacks kerb", f"data lacks {NAMES[2]}")


def test_leaks_and_bad_files_are_named_and_left_out_and_sizes_follow(
    run, data, tmp_path, seen, capsys
):
    folder = shutil.copytree(data, tmp_path / "all")
    validation = Image.open(data / "images/val/scene 5.png")
    validation.resize((112, 80), Image.Resampling.NEAREST).save(folder / "larger copy.png")
    (folder / "broken.jpg").write_bytes(b"no image")
    for name, size in ("camera", (400, 560)), ("thumbnail", (10, 14)), ("alike", (36, 50)):
        Image.fromarray(scene(len(name) + 20, size)[0]).save(folder / f"{name}.png")
    shutil.rmtree(folder / "masks")
    dataset = training_set(data, tmp_path / "a", run / "iter_40.pth", [folder, data / "masks"])
    said = capsys.readouterr().err
    assert all(words in said for words in ("broken.jpg", "larger copy.png (as scene 5)", "4 unl"))
    sizes = [image_and_labels(dataset[index])[1].shape for index in range(10, len(dataset))]
    assert sorted(seen) == sorted(sizes) == [(36, 50), (40, 56), (40, 56)]


def test_without_unlabelled_images_the_teacher_gets_a_third_of_the_labels(run, own_data, tmp_path):
    truth = np.where(scene(0)[1] == 255, 255, (scene(0)[1] + 1) % 3).astype(np.uint8)
    Image.fromarray(truth).save(own_data / "masks/train/scene 0.png")
    dataset = training_set(own_data, tmp_path / "a", run / "iter_40.pth", soft=False)
    image, labels = image_and_labels(dataset[0])
    taught = dau_seg.Segmenter(run / "iter_40.pth")(image)
    disputed = (taught != truth) & (truth != 255)
    assert len(dataset) == 5
    assert (labels == taught)[disputed].mean() == pytest.approx(1 / 3, abs=0.05)
    np.testing.assert_array_equal(labels[~disputed], truth[~disputed])


@pytest.mark.parametrize(
    ("shares", "drawn"),
    [((0, 1, 0), (0, 1, 0)), ((0.4, 0, 0.6), (0.16, 0, 0.36)), ((0.8, 0.1, 0.1), (0.64, 0, 0))],
)
def test_doubts_count_for_less(shares, drawn):
    np.random.seed(0)
    top, scores = TopTwo((200, 200), range(3)), torch.tensor(shares).float().view(3, 1, 1)
    top(Piece(slice(None), slice(None), scores.expand(3, 200, 200), are_logits=False))
    counts = np.bincount(draw_labels(top.scores).ravel(), minlength=256) / 200**2
    assert counts[[0, 1, 2, 255]] == pytest.approx([*drawn, 1 - sum(drawn)], abs=0.01)


def test_the_scores_stay_within_their_budget(tmp_path):
    noise = np.random.default_rng(0).integers(0, 15, (200, 300, 4), dtype=np.uint8)
    keys = [f"{number:04}" for number in range(10)]
    for teacher in "first", "second", "third":
        store = ScoreStore(tmp_path, teacher, 0.1, 8192)
        for key in keys:
            store.write(key, noise)
        store.trim(keys)
        assert sum(path.stat().st_size for path in tmp_path.rglob("*.png")) <= 0.1 * 2**20
        assert all(map(store.has, keys))


@pytest.mark.slow
def test_two_processes_share_the_labelling_and_resume_exactly(run, data, unlabelled, tmp_path):
    folder, fingerprints = tmp_path / "run", []
    words = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr"]
    words += ["127.0.0.1", "--nproc-per-node", 2, REPOSITORY / "tools/train.py", TINY_DENSE]
    words += ["--data-root", data, "--work-dir", folder, "--launcher", "pytorch", "--resume"]
    words += ["--teacher", run / "iter_40.pth", "--unlabelled", unlabelled, "--iters", 20]
    for _ in range(2):
        done = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        fingerprints.append(Checkpoint.open(folder / "iter_20.pth").fingerprint())
        (folder / "iter_20.pth").unlink()
    assert "Resuming" in done.stdout
    assert fingerprints[0] == fingerprints[1]
    assert len(list((tmp_path / "cache").rglob("*.png"))) == 15
    assert metrics(folder)["teacher"]["mIoU"] == pytest.approx(metrics(run)["mIoU"], abs=0.5)


def test_the_test_split_and_masks_under_the_root_are_not_trained_on(run, own_data, tmp_path):
    write_pair(own_data, "test", "held out", *scene(40))
    for name, seed in ("more/new", 41), ("more/copy", 40), ("more/gt/stray", 42):
        (own_data / name).parent.mkdir(exist_ok=True)
        Image.fromarray(scene(seed)[0]).save(own_data / f"{name}.png")
    dataset = training_set(own_data, tmp_path / "a", run, own_data)
    assert [image.path.name for image in dataset._images] == ["new.png"]


def test_the_teachers_score_follows_corrected_masks(run, own_data, tmp_path):
    for step in "before", "after":
        assert train(own_data, tmp_path / step, "--teacher", run, "--iters", 1) == 0
        true = dau_seg.evaluate(run, data_root=own_data, work_dir=tmp_path / "test")["mIoU"]
        assert metrics(tmp_path / step)["teacher"]["mIoU"] == pytest.approx(true, abs=0.5)
        write_pair(own_data, "val", "scene 5", scene(5)[0], scene(5)[1][:, ::-1].copy())


def test_scores_are_not_shared_with_a_student_of_another_size(run, own_data, unlabelled, tmp_path):
    first = training_set(own_data, tmp_path / "a", run, unlabelled)
    for seed, split in enumerate(["train"] * 5 + ["val"] * 3):
        write_pair(own_data, split, f"scene {seed}", *scene(seed, (20, 28)))
    second = training_set(own_data, tmp_path / "b", run, unlabelled)
    shapes = [d._store.read(d._images[0].content).shape[:2] for d in (first, second)]
    assert shapes == [(40, 56), (20, 28)]


def test_scores_that_are_in_use_are_not_deleted(tmp_path):
    first, second = (ScoreStore(tmp_path, name, 1e-6, 8192) for name in ("first", "second"))
    first.write("a", np.zeros((9, 9, 4), np.uint8))
    with first.in_use():
        second.trim([])
        assert first.has("a")
    second.trim([])
    assert not first.has("a")


def test_a_resume_with_coarser_scores_is_refused(run, data, unlabelled, tmp_path, refused):
    flags = "--teacher", run, "--unlabelled", unlabelled, "--iters", 1, "--resume"
    assert train(data, tmp_path / "a", *flags) == 0
    smaller = "--cfg-options", "teacher_cfg.cache_megabytes=0.1"
    refused(train(data, tmp_path / "a", *flags, *smaller), "cache_megabytes=8192")


def test_a_video_among_the_unlabelled_images_is_named(run, data, tmp_path, capsys):
    (photos := tmp_path / "photos").mkdir()
    Image.fromarray(scene(40)[0]).save(photos / "a.png")
    (photos / "clip.mp4").touch()
    flags = "--iters", 1, "--teacher", run, "--unlabelled", photos
    assert train(data, tmp_path / "run", *flags) == 0
    assert "clip.mp4" in capsys.readouterr().err
