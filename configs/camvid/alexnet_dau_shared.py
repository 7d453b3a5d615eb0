# Our extension: all filters of a layer share their offsets, and get twice the units.
_base_ = "alexnet_dilated.py"
model = dict(
    backbone=dict(conv_cfg=dict(type="DAU", units={"5x5": 8, "3x3": 4, "6x6": 12}, offset_groups=1))
)
