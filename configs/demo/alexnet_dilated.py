# For the synthetic scenes that `dau-seg demo` draws.
_base_ = [
    "../_base_/models/alexnet_narrow.py",
    "../_base_/datasets/voc2011_sbd.py",
    "../_base_/schedules/short.py",
    "../_base_/runtime.py",
]
scenes = dict(
    data_root="work_dirs/demo/data", sbd=False, class_file="classes.txt", cache_megabytes=256
)
model = dict(
    backbone=dict(channels=(24, 48, 64, 64, 48, 64, 64)),
    decode_head=dict(in_channels=64, num_classes=6),
)
default_num_classes = 6
train_dataloader = dict(
    batch_size=8,
    dataset=dict(
        **scenes,
        pipeline=[
            dict(type="LoadImageFromFile"),
            dict(type="LoadAnnotations"),
            dict(type="RandomFlip", prob=0.75, direction=["horizontal", "vertical", "diagonal"]),
            dict(type="PackSegInputs"),
        ],
    ),
)
val_dataloader = dict(dataset=scenes)
test_dataloader = dict(dataset=scenes)
optim_wrapper = dict(optimizer=dict(lr=0.003))
param_scheduler = [dict(type="PolyLR", power=0.9, begin=0, end=500, by_epoch=False)]
train_cfg = dict(max_iters=500, val_interval=125)
