"""A stock config with only ``conv_cfg=dict(type="DAU")`` added."""

import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import safetensors.torch
import torch
from mmengine.config import ConfigDict
from mmengine.optim import build_optim_wrapper
from mmengine.registry import DefaultScope
from mmseg.apis import MMSegInferencer
from mmseg.registry import MODELS
from torch import nn

from dau_seg.checkpoints import Checkpoint, load_into_parts
from dau_seg.config._flags import with_offset_defaults
from dau_seg.errors import InputError
from dau_seg.inference import load_model, predict
from dau_seg.models import build_model

from ..helpers import cli
from .stock import DAU, HEAD, RESNET, ours, plain_runner, state, write

EXACT = dict(type="DAU", units="exact")
FROZEN = {
    "optim_wrapper.optimizer.lr": 0.0,
    "model.backbone.norm_eval": True,
    "train_cfg.max_iters": 2,
}


def custom(**keys):
    return dict(paramwise_cfg=dict(custom_keys=keys))


@pytest.mark.parametrize(
    ("kind", "settings", "rate", "decay"),
    [
        ("SGD", {}, 0.5, 0),
        ("AdamW", {}, 0.01, 0),
        ("RMSprop", dict(paramwise_cfg=dict(norm_decay_mult=0)), 0.01, 0),
        ("SGD", custom(backbone=dict(lr_mult=0.1)), 0.5, 0),
        ("SGD", custom(backbone=dict(lr_mult=0)), 0, 0),
        ("SGD", custom(backbone=dict(lr_mult=0.1), offset=dict(lr_mult=7)), 0.007, 0),
        ("AdamW", custom(offset=dict(decay_mult=0.5)), 0.01, 0.05),
        (
            "AdamW",
            dict(
                constructor="ForceDefaultOptimWrapperConstructor",
                paramwise_cfg=dict(force_default_settings=True),
            ),
            0.01,
            0,
        ),
    ],
)
def test_offsets_get_a_working_rate_unless_the_user_sets_one(kind, settings, rate, decay, config):
    model = build_model(ConfigDict(config({"model.backbone.conv_cfg": DAU})["model"]))
    plain = dict(settings, optimizer=dict(type=kind, lr=1e-3, weight_decay=0.1))

    def rates(wrapper):
        with DefaultScope.overwrite_default_scope("mmseg"):
            groups = build_optim_wrapper(model, wrapper).optimizer.param_groups
        found = {id(p): (g["lr"], g["weight_decay"]) for g in groups for p in g["params"]}
        return {name: found[id(p)] for name, p in model.named_parameters()}

    expected = {k: (rate, decay) if "offset" in k else v for k, v in rates(plain).items()}
    assert rates(with_offset_defaults(plain)) == {k: pytest.approx(v) for k, v in expected.items()}


def test_one_cycle_keeps_the_offsets_rate_and_the_swap_is_counted(config, capsys):
    cycle = [dict(type="OneCycleLR", eta_max=1e-4, total_steps=6, by_epoch=False)]
    swap = dict(layers=["backbone.layer2"])
    rates = ours(config({"model.dau_swap": swap, "param_scheduler": cycle}), "run")[2][3]["lr"]
    assert rates[1:] == pytest.approx([500 * rates[0]] * 4)
    said = capsys.readouterr()
    assert "4 of 11 spatial convs are DAU layers, 4 of 9 in the backbone" in said.out
    assert "to swap them" not in said.out  # the user named the layers
    assert said.err == ""


@pytest.fixture
def dense(config):
    """A classifier's backbone, with batch-norm statistics of its own."""
    model = MODELS.build(RESNET)
    model(torch.randn(4, 3, 32, 32))
    bare = dict(model.state_dict(), **{"fc.weight": torch.ones(9, 4)})
    torch.save(bare, "bare.pth")
    torch.save(dict(state_dict={f"backbone.{k}": v for k, v in bare.items()}), "prefixed.pth")
    model.eval()
    return model


def init(name, **settings):
    return dict(type="Pretrained", checkpoint=name, **settings)


PLACES = {
    "flag": ({}, "--pretrained", "bare.pth"),
    "flag over a URL": (
        {"model.pretrained": "open-mmlab://resnet18_v1c"},
        "--pretrained",
        "prefixed.pth",
    ),
    "load_from": ({"load_from": "prefixed.pth"},),
    "pretrained": ({"model.pretrained": "bare.pth"},),
    "init_cfg": ({"model.backbone.init_cfg": init("prefixed.pth", prefix="backbone")},),
    "the model's init_cfg": ({"model.init_cfg": [init("prefixed.pth")]},),
    "a variable of that name": ({"pretrained": "absent.pth", "model.pretrained": "bare.pth"},),
}


def features(model):
    return model(torch.linspace(-2, 2, 3 * 32 * 32).sin().view(1, 3, 32, 32))[-1]


@pytest.mark.parametrize("place", PLACES)
def test_exact_layers_take_dense_weights_wherever_they_are_named(place, dense, config, capsys):
    changes, *flags = PLACES[place]
    ours(
        config(changes | FROZEN | {"model.backbone.conv_cfg": EXACT | dict(offset_groups=1)}),
        "run",
        *flags,
    )
    torch.testing.assert_close(features(load_model("run/iter_2.pth").backbone), features(dense))
    assert "Unexpected keys: " in capsys.readouterr().out


@pytest.mark.slow
def test_nested_weights_are_converted_once_and_kept(dense, config, capsys):
    inner = RESNET | dict(
        num_stages=4, strides=(1, 2, 2, 2), dilations=(1,) * 4, out_indices=(0, 1, 2, 3)
    )
    torch.save(MODELS.build(inner).state_dict(), "deep.pth")
    inner |= dict(conv_cfg=dict(DAU, units=6), init_cfg=init("deep.pth"))
    backbone = dict(
        type="BiSeNetV1",
        backbone_cfg=inner,
        spatial_channels=(2,) * 4,
        context_channels=(4, 8, 16),
        out_channels=8,
    )
    backbone["spatial_channels"] = (2, 2, 2, 4)
    changes = {
        "model.backbone": backbone,
        "model.decode_head": HEAD | dict(in_channels=8, in_index=0),
    }
    changes |= {"train_cfg.max_iters": 2, "model.data_preprocessor.size": (64, 64)}
    ours(config(changes), "run")
    assert capsys.readouterr().out.count("6 units explain") == 17
    first = state("run/iter_2.pth")
    Path("run/iter_2.pth").unlink()
    ours(config(changes), "run", "--resume")
    assert "taken from run/converted.pth" in capsys.readouterr().out
    torch.testing.assert_close(state("run/iter_2.pth"), first, rtol=0, atol=0)


@pytest.mark.slow
def test_a_whole_segmenter_is_converted_and_new_classes_start_anew(config, stock_data, capsys):
    ours(config({"train_cfg.max_iters": 60, "train_cfg.val_interval": 60}), "dense")
    swap = {"model.dau_swap": dict(layers=["backbone.layer*", "decode_head"], units=6, sigma=0)}
    before = ours(config(FROZEN | {"load_from": "dense/iter_60.pth"}), "kept")[-1][2]["aAcc"]
    after = ours(config(FROZEN | swap | {"load_from": "dense/iter_60.pth"}), "run")[-1][2]["aAcc"]
    assert after > before - 3 > 50
    images = "--images", stock_data / "img", "--out", "dau.pth", "--distill-steps", 5
    images += "--units", "auto"
    assert cli("convert", "dense/iter_60.pth", "--config", "c.py", *images) == 0
    assert cli("test", "dau.py", "dau.pth", "--work-dir", "test") == 0
    capsys.readouterr()
    ours(config({"load_from": "dense/iter_60.pth", "model.decode_head.num_classes": 4}), "more")
    assert "Missing keys: decode_head.conv_seg." in capsys.readouterr().out


def test_a_backbone_layer_that_would_stay_random_stops_the_run(dense, config, refused):
    torch.save({k: v for k, v in dense.state_dict().items() if "layer2.1" not in k}, "short.pth")
    path = write(config({"model.backbone.init_cfg": init("short.pth")}))
    refused(cli("train", path, "--work-dir", "run"), "short.pth", "layer2.1.conv1.weight")
    assert cli("train", path, "--work-dir", "run", "--cfg-options", "allow_random_layers=True") == 0
    path = write(config({"model.backbone.init_cfg": init("bare.pth", prefix="encoder.")}))
    refused(cli("train", path, "--work-dir", "other"), "init_cfg.prefix", "conv1.weight")


def test_swin_adapts_a_classifiers_weights_itself(config):
    swin = dict(type="SwinTransformer", embed_dims=4, depths=[1] * 4, num_heads=[1] * 4)
    own = MODELS.build(swin | dict(window_size=3)).state_dict()
    kept = {
        k.replace("norm3.", "norm."): v
        for k, v in own.items()
        if k[:5] not in ("norm0", "norm1", "norm2")
    }
    torch.save(dict(model={k: v for k, v in kept.items() if "position_index" not in k}), "swin.pth")
    changes = {
        "model.backbone": swin,
        "model.decode_head.in_channels": 32,
        "optim_wrapper.optimizer.lr": 0.0,
    }
    ours(config(changes), "run", "--pretrained", "swin.pth")
    key = "stages.0.blocks.0.attn.w_msa.qkv.weight"
    assert torch.equal(state("run/iter_6.pth")[f"backbone.{key}"], own[key])


def test_folded_batch_norms_and_the_inferencer(config, stock_data):
    swap = {"model.backbone.conv_cfg": DAU, "model.backbone.norm_eval": True}
    ours(config(swap | {"train_cfg.max_iters": 2}), "plain")
    ours(config(swap | {"train_cfg.max_iters": 2, "efficient_conv_bn_eval": ["backbone"]}), "run")
    torch.testing.assert_close(*(state(f"{n}/iter_2.pth") for n in ("plain", "run")))
    image = str(next((stock_data / "img").iterdir()))
    found = MMSegInferencer(None, "run/iter_2.pth", device="cpu")(image)["predictions"]
    assert (found == predict("run/iter_2.pth", image)).all()


def test_under_mmsegs_tools_dense_weights_are_copied_fitted_or_refused(dense):
    model = MODELS.build(RESNET | dict(conv_cfg=EXACT, init_cfg=init("bare.pth")))
    model.init_weights()
    model.eval()
    torch.testing.assert_close(features(model), features(dense))
    with pytest.warns(UserWarning, match="were fitted"):
        MODELS.build(RESNET | dict(conv_cfg=DAU, init_cfg=init("bare.pth"))).init_weights()
    unstated = dict(conv_cfg=dict(type="AutoDAU"), init_cfg=init("bare.pth"))
    with pytest.raises(InputError, match="units='exact'"):
        MODELS.build(RESNET | unstated).init_weights()


@pytest.fixture
def hub(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "torch/hub/checkpoints").mkdir(parents=True)
    return tmp_path / "torch/hub/checkpoints"


def test_a_url_is_fetched_once(dense, hub, config, tmp_path, refused):
    class Files(SimpleHTTPRequestHandler):
        def copyfile(self, source, target):
            target.write(source.read(100 if "prefixed" in self.path else -1))

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Files, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        ours(config(FROZEN | {"model.pretrained": f"{address}/bare.pth"}), "run")
        for name, cause in ("absent.pth", "404"), ("prefixed.pth", "cut off"):
            refused(
                cli("train", "c.py", "--work-dir", "other", "--pretrained", f"{address}/{name}"),
                cause,
            )
        server.shutdown()
    assert [path.name.partition("-")[2] for path in hub.iterdir()] == ["bare.pth"]
    torch.testing.assert_close(features(load_model("run/iter_2.pth").backbone), features(dense))
    assert "conv1.weight" in Checkpoint.open(f"{address}/bare.pth").state


def test_a_bad_answer_is_not_kept_and_a_namesake_is_not_taken(hub, tmp_path):
    torch.save(dict(weight=torch.tensor(1)), hub / "model.pth")  # another program's download
    files, served = partial(SimpleHTTPRequestHandler, directory=tmp_path), tmp_path / "model.pth"
    with ThreadingHTTPServer(("127.0.0.1", 0), files) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/model.pth"
        for answer, cause in ("<html>Sign in", "web page"), ("Try later", "no PyTorch checkpoint"):
            served.write_text(answer)
            with pytest.raises(InputError, match=cause):
                Checkpoint.open(url)
        with pytest.raises(InputError, match="web page"):
            Checkpoint.open(url.replace("model.pth", "?id=7"))
        torch.save(dict(weight=torch.tensor(2)), served)
        assert Checkpoint.open(url).state["weight"] == 2
        server.shutdown()


def test_a_file_for_another_stem_names_the_setting_that_takes_it(dense, config, refused):
    deep = write(config(FROZEN | {"model.backbone.type": "ResNetV1c"}))
    flags = "--work-dir", "run", "--pretrained", "bare.pth"
    refused(cli("train", deep, *flags), "set model.backbone.type=ResNet\n")
    assert cli("train", deep, *flags, "--cfg-options", "model.backbone.type=ResNet") == 0


def test_urls_that_end_alike_each_get_their_own_weights(hub, tmp_path):
    names = ["small/model.pth", "large/model.pth", "huge/model.pth"]
    for number, name in enumerate(names):
        (tmp_path / name).parent.mkdir()
        torch.save(dict(weight=torch.tensor(number)), tmp_path / name)

    def opened(port):
        urls = [f"http://127.0.0.1:{port}/{name}" for name in names]
        return [Checkpoint.open(url).state["weight"].item() for url in urls]

    files = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), files) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        first = opened(server.server_port)
        server.shutdown()
    assert first == opened(server.server_port) == [0, 1, 2]


@pytest.mark.parametrize("name", ["model.safetensors", "named_by_its_hash"])
def test_safetensors_start_a_swapped_backbone(name, dense, config, refused):
    safetensors.torch.save_file(dense.state_dict(), name)
    ours(config(FROZEN | {"model.pretrained": name, "model.backbone.conv_cfg": EXACT}), "run")
    swapped = load_model("run/iter_2.pth").backbone
    torch.testing.assert_close(features(swapped), features(dense), rtol=1e-3, atol=1e-4)

    Path(name).write_bytes(Path(name).read_bytes()[:-1])
    refused(cli("train", "c.py", "--work-dir", "other"), "cut off")


@pytest.mark.parametrize(
    ("name", "file", "source"),
    [
        ("torchvision://resnet18", "resnet18-f37072fd.pth", "bare.pth"),
        ("open-mmlab://resnet18_v1c", "resnet18_v1c-b5776b93.pth", "bare.pth"),
        ("mmcls://resnet18", "resnet18_8xb32_in1k_20210831-fbbb1da6.pth", "prefixed.pth"),
    ],
)
def test_model_zoo_names_are_found_in_a_filled_cache(
    name, file, source, dense, hub, config, monkeypatch
):
    monkeypatch.setattr("dau_seg.checkpoints._download.urlopen", None)
    shutil.copy(source, hub / file)
    ours(config(FROZEN | {"model.pretrained": name}), "run")
    torch.testing.assert_close(features(load_model("run/iter_2.pth").backbone), features(dense))


def test_torchvisions_mobilenet(tmp_path):
    def step(inputs, outputs, kernel=1, stride=1, groups=1):
        conv = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, groups=groups, bias=False)
        return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU6())

    class Block(nn.Module):
        def __init__(self, inputs, outputs, stride, inner):
            super().__init__()
            expand = [step(inputs, inner)] if inner > inputs else []
            self.conv = nn.Sequential(
                *expand, step(inner, inner, 3, stride, inner), *step(inner, outputs)[:2]
            )

        def forward(self, x):
            y = self.conv(x)
            return x + y if x.shape == y.shape else y

    widths = [32, 16, 24, 24, 32, 32, 32, 64, 64, 64, 64, 96, 96, 96, 160, 160, 160, 320]
    blocks = [
        Block(widths[i], widths[i + 1], 1 + (i in (1, 3, 6, 13)), widths[i] * (6 if i else 1))
        for i in range(17)
    ]
    original, model = nn.Sequential(), nn.Sequential()
    original.features = nn.Sequential(step(3, 32, 3, 2), *blocks, step(320, 1280))
    model.backbone = MODELS.build(dict(type="MobileNetV2"))
    torch.save(original.state_dict(), tmp_path / "mobilenet.pth")
    load_into_parts(model, Checkpoint.open(tmp_path / "mobilenet.pth"))
    x = torch.randn(2, 3, 64, 64)
    torch.testing.assert_close(model(x)[-1], original.features[:-1](x))


def test_mmengine_trains_and_resumes_a_runs_config(config):
    ours(config({"model.dau_swap": dict(layers=["backbone"]), "train_cfg.val_interval": 6}), "run")
    plain_runner("run/config.py", "plain").train()
    torch.testing.assert_close(state("plain/iter_6.pth"), state("run/iter_6.pth"), rtol=0, atol=0)
    resumed = plain_runner("run/config.py", "resumed", load_from="run/iter_4.pth", resume=True)
    resumed.train()
    assert sorted(path.name for path in Path("resumed").glob("*.pth")) == ["iter_6.pth"]
