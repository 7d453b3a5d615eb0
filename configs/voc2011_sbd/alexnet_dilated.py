# The paper's baseline (section 4.3).
_base_ = [
    "../_base_/models/alexnet_fcn.py",
    "../_base_/datasets/voc2011_sbd.py",
    "../_base_/runtime.py",
]
expects_pretrained = "an ImageNet classifier"
# AlexNet's alpha of 1e-4 is for undivided pixels. Ours are divided by about 57.6, so it is 57.6^2
# times as large.
model = dict(backbone=dict(lrn=dict(alpha=0.33)))
loader_defaults = dict(cpu=dict(num_workers=2))
optim_wrapper = dict(
    type="OptimWrapper",
    optimizer=dict(type="SGD", lr=0.0002, momentum=0.9, weight_decay=0.0005),
    paramwise_cfg=dict(custom_keys=dict(offset=dict(lr_mult=500, decay_mult=0))),
)
train_cfg = dict(type="IterBasedTrainLoop", max_iters=65000, val_interval=5000)
default_hooks = dict(
    runtime_info=dict(type="DeferredRuntimeInfoHook"),
    logger=dict(type="LoggerHook", interval=50, log_metric_by_epoch=False),
    checkpoint=dict(type="CheckpointHook", interval=1000, max_keep_ckpts=2, by_epoch=False),
)
