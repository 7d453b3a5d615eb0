# One DAU layer learns the distances that ASPP's dilated branches fix by hand.
_base_ = "../_base_/plugin.py"
model = dict(
    backbone=dict(type="ResNet", depth=18, strides=(1, 2, 2, 1), dilations=(1, 1, 1, 2)),
    decode_head=dict(type="DAUContextHead", in_channels=512, reach=6, dau_cfg=dict(units=6)),
)
