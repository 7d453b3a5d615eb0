# What both stages of the paper's protocol share when it runs without ImageNet: an AlexNet of half
# the width, with batch norm so that it learns within an hour on a CPU.
_base_ = ["models/alexnet_fcn.py", "datasets/voc2011_sbd_short.py", "runtime.py"]
model = dict(
    backbone=dict(
        channels=(48, 128, 192, 192, 128, 384, 384), norm="BN", fc6_kernel=3, dropout=0.0
    ),
    decode_head=dict(
        in_channels=384,
        loss_stride=8,
        loss_decode=dict(type="LabelledCrossEntropy", balance=0.25, overlap_weight=1.0),
    ),
)
_base_.train_dataloader.dataset.pipeline[2].pixels = 240 * 180
_base_.train_dataloader.dataset.pipeline[3].crop_size = (161, 161)  # 6x6 cells at stride 32
_base_.val_dataloader.dataset.pipeline[1].pixels = 240 * 180
_base_.test_dataloader.dataset.pipeline[1].pixels = 240 * 180
_base_.tta_pipeline[1].pixels = 240 * 180
optim_wrapper = dict(
    type="OptimWrapper",
    optimizer=dict(type="MuonAdamW", betas=(0.9, 0.99), weight_decay=0.05, quick=True),
    paramwise_cfg=dict(norm_decay_mult=0, custom_keys=dict(decode_head=dict(muon=False))),
)
default_hooks = dict(
    runtime_info=dict(type="DeferredRuntimeInfoHook"),
    logger=dict(type="LoggerHook", interval=50, log_metric_by_epoch=False),
    checkpoint=dict(type="CheckpointHook", interval=500, max_keep_ckpts=2, by_epoch=False),
)
