# The depthwise convs become DAU layers; the 1x1 convs stay dense.
_base_ = "../_base_/plugin.py"
model = dict(
    backbone=dict(
        type="MobileNetV2",
        strides=(1, 2, 2, 2, 1, 1, 1),
        dilations=(1, 1, 1, 1, 1, 2, 2),
        conv_cfg=dict(type="DAU", units=2, dense_stem=True),
    ),
    decode_head=dict(type="FCNHead", in_channels=320, num_convs=1, concat_input=False),
)
