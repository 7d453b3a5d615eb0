_base_ = "../_base_/planned.py"
# A batch is a few patches, so the running statistics average over more of them than is usual.
norm = dict(type="BN", momentum=0.03)
model = dict(
    backbone=dict(
        type="UNetEncoder",
        channels=(16, 32, 64, 96, 128),
        dilations=((), (), (1, 2), (1, 2), (1, 2)),
        norm_cfg=norm,
    ),
    decode_head=dict(
        in_index=(0, 1, 2, 3, 4, 5),
        in_channels=(3, 16, 32, 64, 96, 128),
        strides=(1, 2, 4, 8, 16, 32),
        widths=(8, 16, 24, 48, 64, 96),
        dilations=((), (), (), (1,), (1,), (2,)),
        norm_cfg=norm,
    ),
)
