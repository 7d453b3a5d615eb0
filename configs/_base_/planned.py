# What the segmenters that plan their settings share. Each key that is left out here, such
# as the crop and the batch size, is filled in from the training data: see docs/segmenters.md.
_base_ = "runtime.py"
fit_to_data = dict()
model = dict(
    type="EncoderDecoder",
    data_preprocessor=dict(type="ChannelsLastPreProcessor", bgr_to_rgb=True, size_divisor=1),
    decode_head=dict(
        type="UNetHead",
        num_classes=None,
        loss_decode=dict(type="LabelledCrossEntropy", balance=0.5, overlap_weight=1.0),
    ),
    test_cfg=dict(mode="whole"),
)

train_pipeline = [
    dict(type="LoadImageFromFile"),
    dict(type="LoadAnnotations"),
    dict(type="ShrinkTo"),
    dict(type="RandomPatch"),
    dict(type="PackSegInputs"),
]
test_pipeline = [
    dict(type="LoadImageFromFile"),
    dict(type="ShrinkTo"),
    dict(type="LoadAnnotations"),
    dict(type="PackSegInputs"),
]
folder = dict(type="FolderDataset", data_root="data/custom")
train_dataloader = dict(
    sampler=dict(type="SeededSampler", shuffle=True),
    dataset=dict(**folder, split="train", cache_megabytes=1024, pipeline=train_pipeline),
)
val_dataloader = dict(
    batch_size=1,
    sampler=dict(type="DefaultSampler", shuffle=False),
    dataset=dict(**folder, split="val", pipeline=test_pipeline),
)
test_dataloader = val_dataloader
val_evaluator = dict(type="IoUMetric")
test_evaluator = val_evaluator

tta_model = dict(type="SegTTAModel")
tta_pipeline = [
    dict(type="LoadImageFromFile"),
    dict(type="ShrinkTo"),
    dict(
        type="TestTimeAug",
        transforms=[
            [dict(type="Resize", scale_factor=f, keep_ratio=True) for f in (0.8, 1.0, 1.25)],
            [dict(type="RandomFlip", prob=prob) for prob in (0.0, 1.0)],
            [dict(type="LoadAnnotations")],
            [dict(type="PackSegInputs")],
        ],
    ),
]

optim_wrapper = dict(
    type="OptimWrapper",
    optimizer=dict(type="MuonAdamW", lr=0.012, betas=(0.9, 0.99), weight_decay=0.05),
    paramwise_cfg=dict(
        norm_decay_mult=0,
        bias_decay_mult=0,
        custom_keys=dict(offset=dict(lr_mult=2, decay_mult=0), conv_seg=dict(muon=False)),
    ),
)
param_scheduler = [
    dict(type="LinearLR", start_factor=0.02, begin=0, end=120, by_epoch=False),
    dict(type="PolyLR", power=1.0, begin=120, end=2400, by_epoch=False),
]
train_cfg = dict(type="IterBasedTrainLoop", max_iters=2400, val_interval=1200)
default_hooks = dict(
    runtime_info=dict(type="DeferredRuntimeInfoHook"),
    logger=dict(type="LoggerHook", interval=50, log_metric_by_epoch=False),
    checkpoint=dict(type="CheckpointHook", interval=600, max_keep_ckpts=2, by_epoch=False),
)
