# `units` is for the second and third layers; the first keeps 4.
_base_ = "shallow_dense.py"
model = dict(backbone=dict(conv_cfg=dict(type="DAU", units=4, sigma=0.5, offset_grad="gaussian")))
