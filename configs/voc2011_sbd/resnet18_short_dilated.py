# The paper's baseline (section 4.3) on ImageNet's ResNet-18, in under an hour on a CPU.
_base_ = [
    "../_base_/models/resnet18_fcn.py",
    "../_base_/datasets/voc2011_sbd_short.py",
    "../_base_/runtime.py",
]
model = dict(
    backbone=dict(output_stride=16, frozen_stages=2),
    decode_head=dict(
        dropout_ratio=0.1,
        loss_stride=8,
        loss_decode=dict(type="LabelledCrossEntropy", balance=0.15, overlap_weight=1.0),
    ),
)
optim_wrapper = dict(
    type="OptimWrapper",
    optimizer=dict(type="MuonAdamW", lr=0.003, betas=(0.9, 0.99), weight_decay=0.05, quick=True),
    paramwise_cfg=dict(
        norm_decay_mult=0, custom_keys=dict(decode_head=dict(lr_mult=2, muon=False))
    ),
)
param_scheduler = [
    dict(type="LinearLR", start_factor=0.02, begin=0, end=30, by_epoch=False),
    dict(type="PolyLR", power=1.0, begin=30, end=400, by_epoch=False),
]
train_cfg = dict(type="IterBasedTrainLoop", max_iters=400, val_interval=100)
default_hooks = dict(
    runtime_info=dict(type="DeferredRuntimeInfoHook"),
    logger=dict(type="LoggerHook", interval=50, log_metric_by_epoch=False),
    checkpoint=dict(type="CheckpointHook", interval=100, max_keep_ckpts=2, by_epoch=False),
)
