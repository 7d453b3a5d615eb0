# The pretrained offsets are scaled for the removed pools as they are loaded.
_base_ = "alexnet_finetune_dilated.py"
expects_pretrained = "a run of voc2011_sbd/alexnet_pretrain_dau"
model = dict(
    backbone=dict(
        conv_cfg=dict(type="DAU", units={"5x5": 4, "3x3": 2}, sigma=0.5, offset_grad="gaussian")
    )
)
