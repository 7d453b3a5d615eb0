# A quick student: ImageNet's ResNet-18 at stride 16, with a light decoder.
_base_ = "../_base_/planned.py"
fit_to_data = dict(effort=0.5, batch_size=8, wanted_pixels=100_000)
model = dict(
    data_preprocessor=dict(mean=[123.675, 116.28, 103.53], std=[58.395, 57.12, 57.375]),
    backbone=dict(
        type="DilatedResNet",
        depth=18,
        output_stride=16,
        frozen_stages=2,
        norm_eval=True,
        init_cfg=dict(type="Pretrained", checkpoint="timm/resnet18.a1_in1k"),
    ),
    decode_head=dict(
        in_index=(0, 1, 2, 3),
        in_channels=(64, 128, 256, 512),
        strides=(4, 8, 16, 16),
        widths=(24, 32, 48, 64),
        dilations=((), (), (), ()),
        direct_channels=256,
        loss_stride=4,
        loss_decode=dict(balance=0.25),
    ),
)
train_dataloader = dict(sampler=dict(balance=0.5))
optim_wrapper = dict(
    optimizer=dict(lr=0.006),
    paramwise_cfg=dict(
        custom_keys=dict(
            _delete_=True,
            backbone=dict(lr_mult=1 / 6, muon=False),
            direct=dict(lr_mult=0.5, muon=False),
            conv_seg=dict(muon=False),
        )
    ),
)
param_scheduler = [
    dict(type="LinearLR", start_factor=0.02, begin=0, end=30, by_epoch=False),
    dict(type="PolyLR", power=1.0, begin=30, end=700, by_epoch=False),
]
train_cfg = dict(max_iters=700, val_interval=700)
default_hooks = dict(checkpoint=dict(interval=175))
