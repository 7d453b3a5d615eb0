"""The manual's command for two machines, as two torchrun agents that meet on loopback."""

import os
import socket
import subprocess
import sys

import pytest
import torch

from ..helpers import REPOSITORY, TINY, metrics

pytestmark = pytest.mark.slow
SHARDED = [
    f"optim_wrapper.optimizer.{key}"
    for key in ("type=ZeroRedundancyOptimizer", "optimizer_type=SGD")
]


def on_two_nodes(data, folder, *more):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nnodes", 2, "--nproc-per-node", 1]
    launch += ["--master-addr", "127.0.0.1", "--master-port", port]
    command = [REPOSITORY / "tools/train.py", TINY.with_name("tiny_two_ranks.py")]
    command += ["--launcher", "pytorch", "--data-root", data, "--work-dir", folder, *more]
    nodes = [
        subprocess.Popen(
            list(map(str, [*launch, "--node-rank", rank, *command])),
            env=os.environ | {"PYTHONPATH": str(REPOSITORY)},
        )
        for rank in (0, 1)
    ]
    try:
        assert [node.wait(300) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    return [torch.load(folder / f"rank_{rank}.pth") for rank in (0, 1)]


@pytest.mark.parametrize("options", [[], ["--cfg-options", *SHARDED]], ids=["plain", "sharded"])
def test_two_nodes_train_score_and_resume(data, tmp_path, options):
    first, second = on_two_nodes(data, tmp_path / "whole", *options)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert metrics(tmp_path / "whole")["images"] == 3
    (tmp_path / "resumed").mkdir()
    (tmp_path / "whole/iter_20.pth").rename(tmp_path / "resumed/iter_20.pth")
    resumed, _ = on_two_nodes(data, tmp_path / "resumed", "--resume", *options)
    torch.testing.assert_close(resumed, first, rtol=0, atol=0)
