# There is no ImageNet DAU classifier, so the units start on the dense one's taps.
_base_ = "resnet18_dilated.py"
model = dict(
    backbone=dict(conv_cfg=dict(type="DAU", units="exact", offset_groups=1, dense_stem=True))
)
