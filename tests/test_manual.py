"""The manual's examples run, its links lead somewhere, and it names every flag and public name."""

import argparse
import re
import shutil
from functools import partial
from importlib import import_module

import pytest
import transformers
from PIL import Image

import dau_seg
from dau_seg import cli
from dau_seg.config import load_config

from .helpers import REPOSITORY, scene

PAGES = [
    REPOSITORY / "README.md",
    REPOSITORY / "CHANGELOG.md",
    REPOSITORY / "CONTRIBUTING.md",
    *sorted(REPOSITORY.glob("docs/*.md")),
]
FENCED = re.compile(r"```(\w*)\n(.*?)```", re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for link in re.findall(r"\]\((?!https?:)(.*?)\)", FENCED.sub("", page.read_text())):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda page: page.name
)
def test_python_examples(page, run, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(data, "my_data")
    Image.fromarray(scene(9)[0]).save("photo.png")
    quick = dict(iters=1, cfg_options={"fit_to_data.batch_size": 2})
    monkeypatch.setattr(dau_seg, "train", partial(dau_seg.train, **quick), raising=False)
    narrow = transformers.ResNetConfig(embedding_size=16, hidden_sizes=[64] * 4, depths=[1] * 4)
    transformers.ResNetModel(narrow).save_pretrained("microsoft/resnet-50")  # spares the download
    for kind, code in FENCED.findall(page.read_text()):
        if kind != "python" or "onnxruntime" in code:  # tests/inference checks that one's labels
            continue
        if "import " not in code:  # the lines of a config
            base = "_base_ = 'mmseg::fcn/fcn_r18-d8_4xb2-80k_cityscapes-512x1024.py'\n"
            base = "" if "_base_ =" in code else base
            (tmp_path / "lines.py").write_text(base + code.replace("...", "None"))
            assert load_config("lines.py").model
            continue
        if "run/iter_2400.pth" in code:
            (tmp_path / "run").mkdir(exist_ok=True)
            shutil.copy(run / "iter_40.pth", "run/iter_2400.pth")
        exec(code, {})


def test_every_flag_is_in_the_reference():
    text = (REPOSITORY / "docs/commands.md").read_text()
    shared = text[text.index("| Shared flag") :]
    for name in cli._COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        import_module(f"dau_seg.cli._{name.replace('-', '_')}").add_arguments(parser)
        (row,) = re.findall(rf"^\| `{name}[ `].*", text, re.MULTILINE)[:1] or [""]
        flags = [
            a.option_strings[0]
            for a in parser._actions
            if a.option_strings and a.help != argparse.SUPPRESS
        ]
        assert [flag for flag in flags if f"`{flag}" not in row + shared.split("\n\n")[0]] == [], (
            name
        )


@pytest.mark.parametrize(
    "package", ["", ".ops", ".convert", ".engine", ".models", ".datasets", ".cli"]
)
def test_every_public_name_is_in_the_reference(package):
    text = (REPOSITORY / "docs/python.md").read_text()
    assert [n for n in import_module(f"dau_seg{package}").__all__ if f"`{n}`" not in text] == []


def test_the_tables_and_the_picture_are_those_of_the_recorded_results(monkeypatch):
    monkeypatch.syspath_prepend(REPOSITORY / "benchmarks")
    manual, overview, tables = map(import_module, ("manual", "overview", "tables"))
    written = set()
    for name, block, text in manual.blocks():
        path = (tables.DOCS / name).resolve()
        page = path.read_text()
        assert tables.with_block(page, block, text) == page, "run benchmarks/manual.py"
        written.add((path, block))
    marked = re.compile("<!-- end of (.*) -->")
    assert written == {(p.resolve(), b) for p in PAGES for b in marked.findall(p.read_text())}
    with Image.open(overview.PICTURE) as picture:
        assert picture.info["Description"] == overview.plotted(), "run benchmarks/manual.py"


def test_the_recorded_scores_of_a_dataset_are_means_over_the_same_classes(monkeypatch):
    monkeypatch.syspath_prepend(REPOSITORY / "benchmarks")
    classes = {}
    for run, score in import_module("scores").read_scores().items():
        assert list(score.classes) == classes.setdefault(run.data, list(score.classes)), run
    assert len(classes["camvid"]) == 11
