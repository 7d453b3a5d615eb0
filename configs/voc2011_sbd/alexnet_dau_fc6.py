# Six units in place of fc6's 6x6 kernel, as the paper suggests in section 4.2.
_base_ = "alexnet_dau.py"
model = dict(
    backbone=dict(conv_layers=("conv2", "conv3", "conv4", "conv5", "fc6"), units=dict(fc6=6))
)
