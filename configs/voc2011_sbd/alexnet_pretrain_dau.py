_base_ = "alexnet_pretrain_dense.py"
optim_wrapper = dict(optimizer=dict(lr=0.003))
model = dict(
    backbone=dict(
        conv_cfg=dict(type="DAU", units={"5x5": 4, "3x3": 2}, sigma=0.5, offset_grad="gaussian")
    )
)
