_base_ = "alexnet_dau.py"
model = dict(backbone=dict(conv_cfg=dict(units={"5x5": 6, "3x3": 4})))
