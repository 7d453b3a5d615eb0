_base_ = "tiny_dense.py"
model = dict(backbone=dict(conv_cfg=dict(type="DAU", units=2)))
