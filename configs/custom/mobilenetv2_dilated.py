_base_ = "../_base_/planned.py"
fit_to_data = dict(effort=0.5, batch_size=8)
expects_pretrained = "an ImageNet MobileNetV2, such as mmcls://mobilenet_v2"
model = dict(
    data_preprocessor=dict(mean=[123.675, 116.28, 103.53], std=[58.395, 57.12, 57.375]),
    # On a few images of a class, fine-tuning loses more than it gains. mmseg cannot freeze the
    # last stage, so that one gets a rate of 0 below.
    backbone=dict(type="MobileNetV2", out_indices=(0, 1, 2, 4, 6), frozen_stages=6, norm_eval=True),
    decode_head=dict(
        in_index=(0, 1, 2, 3, 4),
        in_channels=(16, 24, 32, 96, 320),
        strides=(2, 4, 8, 16, 32),
        widths=(16, 24, 48, 64, 96),
        dilations=((), (), (1,), (1, 3), (2,)),
        direct_channels=256,
    ),
)
optim_wrapper = dict(
    optimizer=dict(lr=0.008),
    paramwise_cfg=dict(
        custom_keys=dict(backbone=dict(lr_mult=0), direct=dict(muon=False), offset=dict(lr_mult=3))
    ),
)
param_scheduler = [
    dict(type="LinearLR", start_factor=0.02, begin=0, end=50, by_epoch=False),
    dict(type="PolyLR", power=1.0, begin=50, end=900, by_epoch=False),
]
train_cfg = dict(max_iters=900, val_interval=300)
default_hooks = dict(checkpoint=dict(interval=300))
