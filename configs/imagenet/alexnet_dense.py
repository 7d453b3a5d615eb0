# Section 4.2 of the paper.
_base_ = ["../_base_/datasets/imagenet.py", "../_base_/runtime.py"]
model = dict(
    type="ImageClassifier",
    data_preprocessor=dict(
        type="ImgDataPreprocessor",
        mean=[123.675, 116.28, 103.53],
        std=[58.395, 57.12, 57.375],
        bgr_to_rgb=True,
    ),
    # The LRN's alpha is explained in voc2011_sbd/alexnet_dilated.py.
    backbone=dict(
        type="AlexNet", output_stride=32, norm="LRN", lrn=dict(alpha=0.33), classifier=True
    ),
    features=4096,
    num_classes=1000,
)
default_num_classes = 1000
loader_defaults = dict(cpu=dict(num_workers=2))
optim_wrapper = dict(
    type="OptimWrapper",
    optimizer=dict(type="SGD", lr=0.01, momentum=0.9, weight_decay=0.0005),
    paramwise_cfg=dict(custom_keys=dict(offset=dict(lr_mult=500, decay_mult=0))),
)
param_scheduler = [dict(type="StepLR", step_size=200000, gamma=0.1, by_epoch=False)]
train_cfg = dict(type="IterBasedTrainLoop", max_iters=800000, val_interval=10000)
default_hooks = dict(
    runtime_info=dict(type="DeferredRuntimeInfoHook"),
    logger=dict(type="LoggerHook", interval=100, log_metric_by_epoch=False),
    checkpoint=dict(type="CheckpointHook", interval=5000, max_keep_ckpts=2, by_epoch=False),
)
