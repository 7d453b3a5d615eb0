_base_ = [
    "../_base_/models/alexnet_narrow.py",
    "../_base_/datasets/folder.py",
    "../_base_/schedules/short.py",
    "../_base_/runtime.py",
]
model = dict(
    backbone=dict(
        conv_layers=("conv2", "conv3", "conv4", "conv5", "fc6"),
        # The baseline's best. For DAU these only set where the offsets start.
        dilations=dict(conv3=1, conv4=2, conv5=3, fc6=2),
    ),
)
