# Not the paper's layer: the filters share their offsets, there is no blur, and a unit starts on
# each tap. In return, the network starts out equal to the dilated one.
_base_ = "alexnet_short_dilated.py"
model = dict(
    backbone=dict(
        conv_cfg=dict(type="AutoDAU", units="exact"),
        conv_layers=("conv3", "conv4", "conv5", "fc6"),
    )
)
