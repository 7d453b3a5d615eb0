_base_ = "dau_seg::custom/alexnet_dilated.py"
model = dict(
    data_preprocessor=dict(size=(32, 48), size_divisor=None),
    backbone=dict(
        channels=(8,) * 7,
        dropout=0.1,
        conv_layers=("conv2", "conv3", "conv4", "conv5"),
        dilations=None,
    ),
    decode_head=dict(in_channels=8),
)
read = [dict(type="LoadImage"), dict(type="LoadMask")]
augment = [dict(type="RandomCrop", crop_size=(32, 48)), dict(type="PhotoMetricDistortion")]
pack = [dict(type="PackSegInputs")]
train_dataloader = dict(batch_size=2, dataset=dict(pipeline=read + augment + pack))
val_dataloader = dict(dataset=dict(pipeline=read + pack))
test_dataloader = val_dataloader
optim_wrapper = dict(optimizer=dict(lr=0.02))
param_scheduler = [dict(type="MultiStepLR", milestones=[30], gamma=0.3, by_epoch=False)]
train_cfg = dict(max_iters=40, val_interval=20)
default_hooks = dict(checkpoint=dict(interval=10, max_keep_ckpts=-1), logger=dict(interval=10))
