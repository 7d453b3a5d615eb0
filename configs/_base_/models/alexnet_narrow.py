# Narrow and with batch norm, to train from scratch on a CPU.
_base_ = "alexnet_fcn.py"
model = dict(
    backbone=dict(channels=(48, 64, 96, 96, 64, 128, 128), norm="BN", dropout=0.0),
    decode_head=dict(
        in_channels=128,
        num_classes=None,
        loss_decode=dict(type="LabelledCrossEntropy", balance=0.5),
    ),
)
