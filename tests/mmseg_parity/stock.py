"""A tiny config with nothing of ours in it, and two ways to run it."""

import json
import random
from copy import deepcopy
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from ..helpers import cli, scene

import dau_seg.engine  # noqa: F401  # isort: skip
from mmengine.config import Config  # isort: skip
from mmengine.dataset import DefaultSampler  # isort: skip
from mmengine.hooks import CheckpointHook, Hook  # isort: skip
from mmengine.runner import Runner, ValLoop  # isort: skip
from mmseg.registry import DATA_SAMPLERS, HOOKS, LOOPS  # isort: skip

DAU = dict(type="DAU", units=2)
RESNET = dict(type="ResNet", depth=18, base_channels=2, stem_channels=2, num_stages=2)
RESNET |= dict(strides=(1, 2), dilations=(1, 1), out_indices=(0, 1))
HEAD = dict(type="FCNHead", in_channels=4, channels=4, num_convs=1, num_classes=3)
SEEN = []


@HOOKS.register_module()
class Witness(Hook):
    """Notes what a run does, through the attributes that any user's hook may read."""

    priority = "LOWEST"

    def before_train(self, runner):
        SEEN.append(("dataset", type(runner.train_dataloader.dataset).__name__))

    def after_train_iter(self, runner, batch_idx, data_batch=None, outputs=None):
        names = [Path(sample.img_path).name for sample in data_batch["data_samples"]]
        SEEN.append(("step", runner.iter, names, runner.optim_wrapper.get_lr()))

    def after_val_epoch(self, runner, metrics=None):
        SEEN.append(("val", runner.iter, {key: float(value) for key, value in metrics.items()}))


@DATA_SAMPLERS.register_module()
class Shuffler(DefaultSampler):
    def __iter__(self):
        return iter(np.random.permutation(len(self.dataset)).tolist())


@LOOPS.register_module()
class LoudValLoop(ValLoop):
    def run(self):
        SEEN.append("the user's loop")
        return super().run()


@HOOKS.register_module()
class SigningCheckpointHook(CheckpointHook):
    def before_save_checkpoint(self, runner, checkpoint):
        checkpoint["signature"] = "mine"


def reseed(worker, base):
    np.random.seed(base + worker)
    random.seed(base + worker)


def write_data(root):
    for folder in "img", "ann":
        (root / folder).mkdir(parents=True)
    for index in range(5):
        image, labels = scene(index, (32, 32))
        Image.fromarray(image).save(root / f"img/{index}.jpg")
        Image.fromarray(labels).save(root / f"ann/{index}.png")
    return root


def stock_config(root, changes=()):
    def loader(batch_size, sampler, *augment):
        steps = "LoadImageFromFile", "LoadAnnotations", *augment, "PackSegInputs"
        dataset = dict(
            type="BaseSegDataset",
            data_root=str(root),
            data_prefix=dict(img_path="img", seg_map_path="ann"),
            pipeline=[dict(type=step) for step in steps],
            metainfo=dict(classes=list("abc"), palette=[[0, 0, 0], [255, 0, 0], [0, 255, 0]]),
        )
        return dict(batch_size=batch_size, num_workers=0, sampler=sampler, dataset=dataset)

    in_order = dict(type="DefaultSampler", shuffle=False)
    scaling = dict(type="SegDataPreProcessor", size=(32, 32), mean=[99] * 3, std=[60] * 3)
    config = dict(
        default_scope="mmseg",
        randomness=dict(seed=0),
        log_level="ERROR",
        log_processor=dict(by_epoch=False),
        model=dict(
            type="EncoderDecoder",
            data_preprocessor=scaling,
            backbone=RESNET,
            decode_head=HEAD,
            test_cfg=dict(mode="whole"),
        ),
        train_dataloader=loader(2, dict(type="InfiniteSampler"), "PhotoMetricDistortion"),
        val_dataloader=loader(1, in_order),
        test_dataloader=loader(1, in_order),
        val_evaluator=dict(type="IoUMetric"),
        test_evaluator=dict(type="IoUMetric"),
        val_cfg={},
        test_cfg={},
        train_cfg=dict(type="IterBasedTrainLoop", max_iters=6, val_interval=2),
        optim_wrapper=dict(optimizer=dict(type="SGD", lr=0.01, momentum=0.9, weight_decay=5e-4)),
        default_hooks=dict(checkpoint=dict(type="CheckpointHook", by_epoch=False, interval=2)),
        custom_hooks=[dict(type="Witness")],
    )
    config = deepcopy(config)
    for key, value in dict(changes).items():
        *parents, last = key.split(".")
        node = config
        for part in parents:
            node = node.setdefault(part, {})
        node[last] = value(node[last]) if callable(value) else deepcopy(value)
    return config


def write(config, path="c.py"):
    Path(path).write_text("".join(f"{key} = {value!r}\n" for key, value in config.items()))
    return str(path)


def plain_runner(path, folder, **changes):
    """As mmseg's tools build it. Loggers and visualisers are kept by name, so each gets its own."""
    cfg = Config.fromfile(str(path))
    object.__setattr__(cfg, "_format_python_code", False)
    cfg.merge_from_dict(
        dict(
            changes,
            work_dir=str(folder),
            experiment_name=str(Path(folder).absolute()).replace("/", "_"),
        )
    )
    return Runner.from_cfg(cfg)


def ours(config, folder, *more):
    SEEN.clear()
    assert cli("train", write(config), "--work-dir", folder, *more) == 0
    return list(SEEN)


def theirs(config, folder):
    SEEN.clear()
    plain_runner(write(config), folder).train()
    return list(SEEN)


def state(path):
    return torch.load(path, weights_only=False)["state_dict"]


def stored_metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())
