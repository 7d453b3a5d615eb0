_base_ = "alexnet_short_dilated.py"
model = dict(
    backbone=dict(
        conv_cfg=dict(type="DAU", units={"5x5": 4, "3x3": 2}, sigma=0.5, offset_grad="gaussian")
    )
)
# A unit stands for several taps, so its weight gets twice the rate. The new layers keep theirs.
optim_wrapper = dict(
    optimizer=dict(lr=0.001),
    paramwise_cfg=dict(
        custom_keys={
            "backbone.fc": dict(lr_mult=7),
            "decode_head": dict(lr_mult=6),
            "offset": dict(lr_mult=35, decay_mult=0),
        }
    ),
)
