_base_ = "alexnet_dilated.py"
model = dict(backbone=dict(conv_cfg=dict(type="DAU", units={"5x5": 4, "3x3": 2, "6x6": 6})))
