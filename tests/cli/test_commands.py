import os
import subprocess
import sys

from dau_seg import __version__

from ..helpers import REPOSITORY, cli, metrics, train


def test_the_demo_runs_and_replaces_only_its_own_files(tmp_path, refused):
    (tmp_path / "dau").mkdir()
    refused(cli("demo", "--work-dir", tmp_path), "not the demo's")
    (tmp_path / "dau").rmdir()
    assert cli("demo", "--work-dir", tmp_path, "--iters", 3) == 0
    assert metrics(tmp_path / "dau")["parameters"] < metrics(tmp_path / "dilated")["parameters"]
    assert "ringed square" in (tmp_path / "report.html").read_text()


def test_version_tells_what_is_in_use(capsys):
    assert cli("--version") == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == f"dau-seg {__version__}"
    assert [line.split(":")[0] for line in lines[2:]] == ["cpu", "cuda"]


def test_the_toolboxs_warnings_go_to_the_log(data, tmp_path, capsys):
    stock_loss = (
        "model.decode_head.loss_decode=None",
        "model.decode_head.loss_decode.type=CrossEntropyLoss",
    )
    assert train(data, tmp_path, "--iters", 1, "--cfg-options", *stock_loss) == 0
    assert capsys.readouterr().err == ""
    assert "avg_non_ignore" in next(tmp_path.glob("2*/*.log")).read_text()


def tool(*words, **environment):
    command = [sys.executable, REPOSITORY / "tools/test.py", *words]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def test_a_fault_gives_one_line_and_no_library_chatter():
    done = tool("camvid/alexnet_dau", "absent.pth")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "error: absent.pth: no such checkpoint file. Check the path.\n"


def test_a_missing_libgl_is_explained(tmp_path):
    (tmp_path / "cv2.py").write_text("raise ImportError('libGL.so.1: cannot open shared object')")
    done = tool("camvid/alexnet_dau", "absent.pth", PYTHONPATH=str(tmp_path))
    assert done.returncode == 2
    assert "apt-get install libgl1" in done.stderr


def test_a_part_that_needs_a_missing_package_says_to_install_it(
    data, tmp_path, monkeypatch, refused
):
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", None)
    board = "visualizer.vis_backends.0.type=TensorboardVisBackend"
    refused(train(data, tmp_path, "--cfg-options", board), "tensorboard", "Install what is missing")
