optim_wrapper = dict(
    type="OptimWrapper",
    optimizer=dict(type="AdamW", lr=0.008, weight_decay=0.05),
    # Adam's rate is a step size, which for the offsets is in pixels.
    paramwise_cfg=dict(custom_keys=dict(offset=dict(lr_mult=10, decay_mult=0))),
)
param_scheduler = [
    dict(type="LinearLR", start_factor=0.05, begin=0, end=100, by_epoch=False),
    dict(type="PolyLR", power=0.9, begin=100, end=1500, by_epoch=False),
]
train_cfg = dict(type="IterBasedTrainLoop", max_iters=1500, val_interval=300)
default_hooks = dict(
    runtime_info=dict(type="DeferredRuntimeInfoHook"),
    logger=dict(type="LoggerHook", interval=50, log_metric_by_epoch=False),
    checkpoint=dict(type="CheckpointHook", interval=300, max_keep_ckpts=2, by_epoch=False),
)
