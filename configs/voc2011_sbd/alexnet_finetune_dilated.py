# The paper's section 4.3: two pools are removed, and the later convs are dilated to make up for it.
_base_ = "../_base_/alexnet_from_scratch.py"
expects_pretrained = "a run of voc2011_sbd/alexnet_pretrain_dense"
optim_wrapper = dict(optimizer=dict(lr=0.002))
param_scheduler = [
    dict(type="LinearLR", start_factor=0.02, begin=0, end=50, by_epoch=False),
    dict(type="PolyLR", power=1.0, begin=50, end=1200, by_epoch=False),
]
train_cfg = dict(type="IterBasedTrainLoop", max_iters=1200, val_interval=150)
