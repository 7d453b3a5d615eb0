_base_ = "../_base_/plugin.py"
model = dict(
    backbone=dict(
        type="ResNet",
        depth=18,
        strides=(1, 2, 2, 1),
        dilations=(1, 1, 1, 2),
        conv_cfg=dict(type="DAU", units=2, dense_stem=True),
    ),
    decode_head=dict(type="FCNHead", in_channels=512, num_convs=1, concat_input=False),
)
