# The paper's baseline (section 4.3), from ImageNet's conv1 to conv5 with a narrow new fc6 and fc7.
_base_ = [
    "../_base_/models/alexnet_fcn.py",
    "../_base_/datasets/voc2011_sbd_short.py",
    "../_base_/runtime.py",
]
expects_pretrained = "the convs of theano_alexnet (see docs/paper.md)"
allow_random_layers = ["backbone.fc6", "backbone.fc7"]
model = dict(
    data_preprocessor=dict(mean=[122.23, 116.21, 103.57], std=[1.0, 1.0, 1.0]),
    backbone=dict(
        channels=(96, 256, 384, 384, 256, 384, 384),
        groups=2,
        lrn=dict(k=2.0, alpha=5e-4, after_pool=True),
        fc6_kernel=3,
        dilations=dict(fc6=6),
        fc_norm="BN",
        dropout=0.0,
    ),
    decode_head=dict(
        in_channels=384,
        loss_stride=8,
        loss_decode=dict(type="LabelledCrossEntropy", balance=0.25, overlap_weight=1.0),
    ),
)
# Smaller images than the ResNet's: in the same time, more of them teach AlexNet more.
_base_.train_dataloader.batch_size = 14
_base_.train_dataloader.dataset.pipeline[2].pixels = 240 * 180
_base_.train_dataloader.dataset.pipeline[3].crop_size = (152, 152)
_base_.val_dataloader.dataset.pipeline[1].pixels = 240 * 180
_base_.test_dataloader.dataset.pipeline[1].pixels = 240 * 180
_base_.tta_pipeline[1].pixels = 240 * 180
optim_wrapper = dict(
    type="OptimWrapper",
    optimizer=dict(type="MuonAdamW", lr=0.0005, betas=(0.9, 0.99), weight_decay=0.05, quick=True),
    paramwise_cfg=dict(
        custom_keys={
            "backbone.conv1": dict(lr_mult=0),
            "backbone.fc": dict(lr_mult=14),
            "decode_head": dict(lr_mult=12, muon=False),
        },
    ),
)
param_scheduler = [
    dict(type="LinearLR", start_factor=0.02, begin=0, end=50, by_epoch=False),
    dict(type="PolyLR", power=1.0, begin=50, end=1200, by_epoch=False),
]
train_cfg = dict(type="IterBasedTrainLoop", max_iters=1200, val_interval=200)
default_hooks = dict(
    runtime_info=dict(type="DeferredRuntimeInfoHook"),
    logger=dict(type="LoggerHook", interval=50, log_metric_by_epoch=False),
    checkpoint=dict(type="CheckpointHook", interval=200, max_keep_ckpts=2, by_epoch=False),
)
