"""Two runs in a folder, kills, damaged files and full disks: nothing is lost in silence."""

import errno
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch

import dau_seg
from dau_seg.checkpoints import Checkpoint
from dau_seg.errors import InputError
from dau_seg.io import cache_folder, cached_facts, locked_folder, write_text

from ..helpers import TINY, cli, train

HOLD = "import fcntl, sys; fcntl.flock(f := open(sys.argv[1], 'w'), fcntl.LOCK_EX); input('\\n')"


def test_a_busy_folder_is_refused_until_its_run_is_killed(data, tmp_path, refused):
    command = sys.executable, "-uc", HOLD, tmp_path / ".lock"
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        for flags in (), ("--resume",):
            refused(train(data, tmp_path, *flags), tmp_path, "another run")
        assert [path.name for path in tmp_path.iterdir()] == [".lock"]
        other.kill()
    (tmp_path / ".iter_7.pth.123.partial").write_bytes(b"of the killed run")
    assert train(data, tmp_path, "--iters", 1) == 0
    assert list(tmp_path.glob(".*")) == []


def test_a_folder_is_busy_for_this_process_too_and_a_refused_run_leaves_none(tmp_path, refused):
    with locked_folder(tmp_path / "a/b"):
        refused(train(tmp_path / "no data", tmp_path / "a/../a/b"), "another run")
    refused(train(tmp_path / "no data", tmp_path / "a/b"), "no data")
    assert list(tmp_path.iterdir()) == []


def test_only_the_partial_files_of_the_dead_are_removed(tmp_path):
    for name in ".a.png.99.partial", "notes.partial", ".mine.partial":
        (tmp_path / name).touch()
    with locked_folder(tmp_path):
        write_text(tmp_path / "b.png", "whole")
    assert sorted(os.listdir(tmp_path)) == [".mine.partial", "b.png", "notes.partial"]


def test_a_file_is_closed_before_it_is_renamed(tmp_path, monkeypatch):
    open_files, replace = [], os.replace

    def noting(source, target):
        open_files.extend(link.resolve() for link in Path("/proc/self/fd").iterdir())
        replace(source, target)

    monkeypatch.setattr(os, "replace", noting)
    write_text(tmp_path / "a.txt", "text")
    assert open_files
    assert [path for path in open_files if path.parent == tmp_path] == []


def test_a_share_without_locks_can_be_trained_in(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("fcntl.flock", Mock(side_effect=OSError(errno.ENOLCK, "No locks")))
    with locked_folder(tmp_path):
        assert "without locks" in capsys.readouterr().err


def test_a_relative_cache_home_is_ignored(monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", "~/.cache")
    assert cache_folder() == Path.home() / ".cache/dau-seg"


def flip_a_bit(path):
    with zipfile.ZipFile(path) as archive:
        tensors = [entry for entry in archive.infolist() if "/data/" in entry.filename]
        values = archive.read(max(tensors[:20], key=lambda entry: entry.file_size))
    content = bytearray(path.read_bytes())
    content[content.index(values) + 5] ^= 1
    path.write_bytes(content)


def test_one_wrong_bit_in_a_checkpoint_is_found(tmp_path):
    torch.save(dict(weight=torch.randn(99)), path := tmp_path / "a.pth")
    flip_a_bit(path)
    with pytest.raises(InputError, match=r"a\.pth: .*damaged"):
        Checkpoint.open(path)


def test_a_checkpoint_without_checksums_opens(tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(dict(weight=torch.ones(9)), tmp_path / "a.pth")
    finally:
        torch.serialization.set_crc32_options(True)
    torch.save(dict(weight=torch.ones(9)), tmp_path / "b.pth", _use_new_zipfile_serialization=False)
    assert [Checkpoint.open(path).state["weight"].sum() for path in tmp_path.iterdir()] == [9, 9]


def test_a_resume_names_the_last_whole_checkpoint(run, data, tmp_path, refused):
    folder = shutil.copytree(run, tmp_path / "run")
    os.truncate(folder / "iter_40.pth", 1000)
    flip_a_bit(folder / "iter_30.pth")
    (folder / "last_checkpoint").write_bytes(b"\xff\0\0")
    refused(
        train(data, folder, "--resume"), "iter_40.pth", "iter_30.pth", f"is {folder}/iter_20.pth"
    )
    for step in 30, 40:
        (folder / f"iter_{step}.pth").unlink()
    assert train(data, folder, "--resume") == 0
    ends = [Checkpoint.open(place / "iter_40.pth").fingerprint() for place in (run, folder)]
    assert ends[0] == ends[1]


def test_a_damaged_cache_of_checks_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cached_facts(["a"], lambda _: dict(area=12345), "key", "checking") == [dict(area=12345)]
    assert cached_facts(["a"], None, "key", "checking") == [dict(area=12345)]
    (cache,) = tmp_path.glob("dau-seg/*/*")
    write_text(cache, cache.read_text().replace(" 12345", " 12340"))
    assert cached_facts(["a"], lambda _: dict(area=7), "key", "checking") == [dict(area=7)]


@pytest.mark.parametrize(
    "writer", ["logging.FileHandler.flush", "mmengine.visualization.LocalVisBackend._dump"]
)
def test_a_full_disk_under_a_librarys_file_is_a_message(
    writer, data, tmp_path, monkeypatch, capsys
):
    def no_room(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(writer, no_room)
    with pytest.raises(InputError, match="No space left"):
        dau_seg.train(TINY, data_root=data, work_dir=tmp_path, iters=1)
    assert "Traceback" not in capsys.readouterr().err


def test_a_cache_that_cannot_be_had_only_costs_time(run, own_data, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file/cache"))
    assert train(own_data, tmp_path / "student", "--iters", 1, "--teacher", run) == 0
    assert cli("predict", run, own_data / "images/val", "--out", tmp_path / "out") == 0


def test_a_lock_that_may_be_a_dead_runs_is_named(tmp_path):
    with locked_folder(tmp_path), pytest.raises(InputError, match=r"delete .*\.lock"):
        locked_folder(tmp_path).__enter__()
