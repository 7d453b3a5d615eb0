# Stands in for the paper's ImageNet classifier: stride 32, with all pools, on a teacher's labels.
# Give --teacher, and SBD's images and any other photos as --unlabelled. See docs/paper.md.
_base_ = "../_base_/alexnet_from_scratch.py"
model = dict(backbone=dict(output_stride=32))
train_dataloader = dict(dataset=dict(sbd=False))  # SBD's true labels are for the second stage
teacher_cfg = dict(label_weight=1, grow_schedule=False)
optim_wrapper = dict(optimizer=dict(lr=0.006))
param_scheduler = [
    dict(type="LinearLR", start_factor=0.02, begin=0, end=150, by_epoch=False),
    dict(type="PolyLR", power=1.0, begin=150, end=6000, by_epoch=False),
]
train_cfg = dict(type="IterBasedTrainLoop", max_iters=6000, val_interval=1500)
