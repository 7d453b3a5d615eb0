# The paper's baseline (section 4.3), on ImageNet's ResNet-18 in place of AlexNet.
_base_ = [
    "../_base_/models/resnet18_fcn.py",
    "../_base_/datasets/voc2011_sbd.py",
    "../_base_/runtime.py",
]
train_dataloader = dict(
    batch_size=16,
    dataset=dict(
        pipeline=[
            dict(type="LoadImageFromFile"),
            dict(type="LoadAnnotations"),
            dict(type="ShrinkTo"),
            dict(type="RandomPatch", crop_size=(384, 384)),
            dict(type="PackSegInputs"),
        ]
    ),
)
test_pipeline = [
    dict(type="LoadImageFromFile"),
    dict(type="ShrinkTo"),
    dict(type="LoadAnnotations"),
    dict(type="PackSegInputs"),
]
val_dataloader = dict(dataset=dict(pipeline=test_pipeline))
test_dataloader = val_dataloader
optim_wrapper = dict(
    type="OptimWrapper",
    optimizer=dict(type="AdamW", lr=0.0004, weight_decay=0.05),
    paramwise_cfg=dict(norm_decay_mult=0, custom_keys=dict(decode_head=dict(lr_mult=25))),
)
param_scheduler = [
    dict(type="LinearLR", start_factor=0.02, begin=0, end=1000, by_epoch=False),
    dict(type="PolyLR", power=0.9, begin=1000, end=20000, by_epoch=False),
]
train_cfg = dict(type="IterBasedTrainLoop", max_iters=20000, val_interval=2000)
default_hooks = dict(
    runtime_info=dict(type="DeferredRuntimeInfoHook"),
    logger=dict(type="LoggerHook", interval=50, log_metric_by_epoch=False),
    checkpoint=dict(type="CheckpointHook", interval=5000, max_keep_ckpts=2, by_epoch=False),
)
