_base_ = "tiny_dense.py"
model = dict(backbone=dict(conv_cfg=dict(type="AutoDAU")))
optim_wrapper = dict(
    _delete_=True, type="OptimWrapper", optimizer=dict(type="SGD", lr=0.02, momentum=0.9)
)
