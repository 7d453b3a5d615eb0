# Section 4.1 of the paper: 100 epochs of 50,000 images, the last 25 at a tenth of the rate.
# It names no augmentation and no weight decay.
_base_ = ["../_base_/datasets/cifar10.py", "../_base_/runtime.py"]
model = dict(
    type="ImageClassifier",
    data_preprocessor=dict(
        type="ImgDataPreprocessor",
        mean=[125.3, 123.0, 113.9],
        std=[63.0, 62.1, 66.7],
        bgr_to_rgb=True,
    ),
    backbone=dict(type="ShallowNet", channels=(96, 96, 192)),
    features=192 * 4 * 4,
    num_classes=10,
)
default_num_classes = 10
optim_wrapper = dict(
    type="OptimWrapper",
    optimizer=dict(type="SGD", lr=0.01, momentum=0.9, weight_decay=0.0),
    paramwise_cfg=dict(custom_keys=dict(offset=dict(lr_mult=500, decay_mult=0))),
)
param_scheduler = [dict(type="MultiStepLR", milestones=[14649], gamma=0.1, by_epoch=False)]
train_cfg = dict(type="IterBasedTrainLoop", max_iters=19532, val_interval=1628)
default_hooks = dict(
    runtime_info=dict(type="DeferredRuntimeInfoHook"),
    logger=dict(type="LoggerHook", interval=50, log_metric_by_epoch=False),
    checkpoint=dict(type="CheckpointHook", interval=1000, max_keep_ckpts=2, by_epoch=False),
)
