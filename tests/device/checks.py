"""Run by test_device.py, on the pretend device."""

import mmengine.device.utils
import numpy as np
import pytest
import torch

from dau_seg import Segmenter, to_dau
from dau_seg.models import LabelledCrossEntropy, MuonAdamW
from dau_seg.ops import DAUConv2d, dau_layers

from ..helpers import TINY, TINY_DENSE, cli, metrics, scene, score, train
from .pretend import COUNTS, DEVICE, OnDevice


@pytest.fixture(autouse=True)
def _on_device(monkeypatch):
    monkeypatch.setattr(mmengine.device.utils, "DEVICE", str(DEVICE))
    with OnDevice():
        yield


def counted(work):
    COUNTS.clear()
    result = work()
    return result, (COUNTS["reads"], COUNTS["copies"])


def test_the_device_is_strict_and_counts():
    x = torch.ones(3, device=DEVICE)
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()
    assert counted(lambda: (x[x > 0], x.tolist(), float(x.sum())))[1] == (3, 0)
    assert counted(lambda: (x.new_tensor([1, 2]), torch.ones(2).to(DEVICE)))[1] == (0, 2)


@pytest.mark.parametrize("offset_grad", ["exact", "gaussian"])
@pytest.mark.parametrize(
    ("settings", "reads"),
    [
        (dict(offset_groups=1), 0),
        (dict(groups=4), 0),
        (dict(max_offset=10.5), 0),
        ({}, 2),
        (dict(offset_groups=1, reach="learned"), 0),
    ],
)
def test_the_portable_backend_hardly_waits(settings, reads, offset_grad):
    layer = DAUConv2d(4, 8, 3, 2, offset_grad=offset_grad, **settings)
    torch.nn.init.uniform_(layer.offset, -20, 20)
    x = torch.randn(2, 4, 25, 31, requires_grad=True)

    def step(x):
        return torch.autograd.grad(layer(x).square().sum(), [x, *layer.parameters()])

    expected, remote = step(x), x.detach().to(DEVICE).requires_grad_()
    layer.to(DEVICE)
    actual, counts = counted(lambda: step(remote))
    assert counts == (reads, 0)
    torch.testing.assert_close([g.cpu() for g in actual], list(expected), atol=1e-3, rtol=1e-3)


def test_a_teachers_pass_before_backward_changes_no_gradient():
    layer, x = DAUConv2d(3, 4, 9, padding=4).to(DEVICE), torch.randn(1, 3, 14, 14).to(DEVICE)
    (expected,) = torch.autograd.grad(layer(x).square().sum(), layer.weight)
    loss = layer(x).square().sum()
    layer.offset.data.mul_(0.25)
    layer(x)
    layer.offset.data.mul_(4)
    torch.testing.assert_close(torch.autograd.grad(loss, layer.weight)[0].cpu(), expected.cpu())


def test_the_loss_does_not_wait():
    loss = LabelledCrossEntropy([1, 2, 3], balance=0.5, overlap_weight=1).to(DEVICE)
    logits = torch.randn(2, 3, 5, 5, device=DEVICE, requires_grad=True)
    labels = torch.randint(3, (2, 5, 5)).to(DEVICE)
    assert counted(lambda: loss(logits, labels).backward())[1] == (0, 0)


@pytest.mark.parametrize(
    ("config", "option"),
    [
        (TINY, "model.backbone.conv_cfg.type=AutoDAU"),
        ("custom/unet_dau", "fit_to_data.batch_size=2"),
    ],
)
def test_a_training_step_does_not_wait(config, option, data, tmp_path, monkeypatch):
    def waits(steps):
        rare = "train_cfg.val_interval=999", "default_hooks.checkpoint.interval=999"
        options = "--cfg-options", option, *rare, f"train_cfg.max_iters={steps}"
        options += ("default_hooks.logger.interval=10",)
        status, counts = counted(
            lambda: train(data, tmp_path / str(steps), *options, config=config)
        )
        assert status == 0
        return np.array(counts)

    # Every ten steps: the log's losses, our own, and how far the offsets have moved.
    assert (waits(12) - waits(2)).tolist() == [3, 0]


def test_a_deterministic_run_gets_through_validation(data, tmp_path):
    options = "--iters", 2, "--cfg-options", "randomness.deterministic=True"
    try:
        assert train(data, tmp_path, *options, config=TINY_DENSE) == 0
    finally:
        torch.use_deterministic_algorithms(False)


def test_muon_batches_its_matrices_and_steps_as_on_the_cpu():
    shapes = [(16, 8, 3, 3), (40, 9), (9, 40), (130, 24, 1, 1), (200, 150)] * 6
    weights, grads = ([torch.randn(shape) for shape in shapes] for _ in range(2))

    def stepped(device):
        parameters = [torch.nn.Parameter(weight.clone().to(device)) for weight in weights]
        groups = [dict(params=[p], lr=0.1 + n / 100) for n, p in enumerate(parameters)]
        optimizer = MuonAdamW(groups, weight_decay=0.1)
        for parameter, grad in zip(parameters, grads, strict=True):
            parameter.grad = grad.to(device)
        optimizer.step()
        assert counted(optimizer.step)[1] == (0, 0)
        launches = COUNTS["launches"]
        return [parameter.detach().cpu() for parameter in parameters], launches

    (expected, _), (actual, launches) = stepped("cpu"), stepped(DEVICE)
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=0)
    assert launches <= 3 * len(shapes)


def test_to_dau_takes_cpu_batches():
    model = torch.nn.Sequential(torch.nn.Conv2d(8, 8, 3)).to(DEVICE)
    converted = to_dau(model, [torch.randn(3, 8, 9, 9)], distill_steps=0, verbose=False)
    assert converted[0].offset.device == DEVICE


def test_a_batch_on_the_device_is_resized_there_and_read_once(run):
    images = np.stack([scene(seed, (80, 112))[0] for seed in range(6)])
    checkpoint = run / "iter_40.pth"
    expected = Segmenter(checkpoint, device="cpu", scale=0.5)(images)
    segmenter = Segmenter(checkpoint, scale=0.5)
    for layer in dau_layers(segmenter.network.model).values():
        layer.max_offset = 8  # so that the portable backend need not read the offsets
    batch = torch.from_numpy(images).permute(0, 3, 1, 2).to(DEVICE)
    labels, counts = counted(lambda: segmenter(batch))
    assert counts == (1, 0)
    assert (labels == expected).mean() > 0.995


def test_the_commands(data, tmp_path):
    run, checkpoint = tmp_path / "run", tmp_path / "run/iter_4.pth"
    assert train(data, run, "--iters", 4, config=TINY_DENSE) == 0
    assert (
        score(data, checkpoint, tmp_path / "test", "--out", tmp_path / "out", config=TINY_DENSE)
        == 0
    )
    assert metrics(tmp_path / "test")["mIoU"] == metrics(run)["mIoU"]
    assert cli("predict", checkpoint, data / "images/val", "--out", tmp_path / "predicted") == 0
    converting = "--images", data / "images/train", "--units", 2, "--distill-steps", 2
    converting += "--layers", "backbone.conv3"
    assert cli("convert", checkpoint, *converting, "--out", tmp_path / "dau.pth") == 0
    assert cli("prune", tmp_path / "dau.pth", "--sweep") == 0


def test_the_fitted_segmenter_trains_and_resumes(data, tmp_path):
    options = "--cfg-options", "train_cfg.max_iters=2", "default_hooks.checkpoint.interval=1"
    assert train(data, tmp_path, *options, config="custom/unet_dau") == 0
    whole = torch.load(tmp_path / "iter_2.pth")["state_dict"]
    (tmp_path / "iter_2.pth").unlink()
    assert train(data, tmp_path, "--resume", *options, config="custom/unet_dau") == 0
    torch.testing.assert_close(torch.load(tmp_path / "iter_2.pth")["state_dict"], whole)
