augment = [
    dict(crop_size=(
        32,
        48,
    ), type='RandomCrop'),
    dict(type='PhotoMetricDistortion'),
]
custom_hooks = [
    dict(names=[
        'pretrained',
    ], type='NeedsCommandHook'),
]
custom_imports = dict(imports=[
    'dau_seg.engine',
])
dau_seg_format = 1
default_hooks = dict(
    checkpoint=dict(
        by_epoch=False, interval=10, max_keep_ckpts=-1, type='CheckpointHook'),
    logger=dict(interval=10, log_metric_by_epoch=False, type='LoggerHook'),
    runtime_info=dict(type='DeferredRuntimeInfoHook'))
default_scope = 'mmseg'
env_cfg = dict(
    dist_cfg=dict(backend='nccl'),
    mp_cfg=dict(mp_start_method='fork', opencv_num_threads=0))
launcher = 'none'
loader_defaults = dict(
    gpu=dict(num_workers='auto', persistent_workers=True, pin_memory=True))
log_processor = dict(by_epoch=False)
model = dict(
    backbone=dict(
        channels=(
            8,
            8,
            8,
            8,
            8,
            8,
            8,
        ),
        conv_cfg=dict(type='AutoDAU'),
        conv_layers=(
            'conv2',
            'conv3',
            'conv4',
            'conv5',
        ),
        dilations=None,
        dropout=0.1,
        norm='BN',
        output_stride=8,
        type='AlexNet'),
    data_preprocessor=dict(
        bgr_to_rgb=True,
        mean=[
            123.675,
            116.28,
            103.53,
        ],
        size=(
            32,
            48,
        ),
        size_divisor=None,
        std=[
            58.395,
            57.12,
            57.375,
        ],
        type='SegDataPreProcessor'),
    decode_head=dict(
        in_channels=8,
        loss_decode=dict(balance=0.5, type='LabelledCrossEntropy'),
        num_classes=3,
        type='AlignedFCNHead'),
    test_cfg=dict(mode='whole'),
    type='EncoderDecoder')
optim_wrapper = dict(
    constructor='DAUOptimWrapperConstructor',
    optimizer=dict(lr=0.02, momentum=0.9, type='SGD'),
    type='OptimWrapper')
pack = [
    dict(type='PackSegInputs'),
]
param_scheduler = [
    dict(by_epoch=False, gamma=0.3, milestones=[
        2,
    ], type='MultiStepLR'),
]
pretrained = 'dense/iter_40.pth'
randomness = dict(seed=1)
read = [
    dict(type='LoadImage'),
    dict(type='LoadMask'),
]
resume = False
test_cfg = dict(type='TestLoop')
test_dataloader = dict(
    batch_size=1,
    dataset=dict(
        bands=None,
        channel_files=1,
        data_root='data',
        pipeline=[
            dict(type='LoadImageFromFile'),
            dict(type='LoadAnnotations'),
            dict(type='PackSegInputs'),
        ],
        revision=3,
        split='val',
        tiff_pages='images',
        type='FolderDataset',
        value_range=None),
    sampler=dict(shuffle=False, type='DefaultSampler'))
test_evaluator = dict(type='IoUMetric')
test_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(keep_ratio=True, scale=(
        320,
        240,
    ), type='Resize'),
    dict(type='LoadAnnotations'),
    dict(type='PackSegInputs'),
]
train_cfg = dict(max_iters=2, type='IterBasedTrainLoop', val_interval=20)
train_dataloader = dict(
    batch_size=2,
    dataset=dict(
        bands=None,
        cache_megabytes=1024,
        channel_files=1,
        data_root='data',
        pipeline=[
            dict(type='LoadImageFromFile'),
            dict(type='LoadAnnotations'),
            dict(crop_size=(
                32,
                48,
            ), type='RandomCrop'),
            dict(type='PhotoMetricDistortion'),
            dict(type='PackSegInputs'),
        ],
        revision=3,
        split='train',
        tiff_pages='images',
        type='FolderDataset',
        value_range=None),
    sampler=dict(shuffle=True, type='SeededSampler'))
train_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='LoadAnnotations'),
    dict(
        keep_ratio=True,
        ratio_range=(
            1.0,
            1.35,
        ),
        scale=(
            320,
            240,
        ),
        type='RandomResize'),
    dict(crop_size=(
        240,
        320,
    ), type='RandomCrop'),
    dict(prob=0.5, type='RandomFlip'),
    dict(
        brightness_delta=24,
        contrast_range=(
            0.7,
            1.3,
        ),
        hue_delta=4,
        saturation_range=(
            0.7,
            1.3,
        ),
        type='PhotoMetricDistortion'),
    dict(type='PackSegInputs'),
]
tta_model = dict(type='SegTTAModel')
tta_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(
        transforms=[
            [
                dict(keep_ratio=True, scale=(
                    256,
                    192,
                ), type='Resize'),
                dict(keep_ratio=True, scale=(
                    320,
                    240,
                ), type='Resize'),
                dict(keep_ratio=True, scale=(
                    400,
                    300,
                ), type='Resize'),
            ],
            [
                dict(prob=0.0, type='RandomFlip'),
                dict(prob=1.0, type='RandomFlip'),
            ],
            [
                dict(type='LoadAnnotations'),
            ],
            [
                dict(type='PackSegInputs'),
            ],
        ],
        type='TestTimeAug'),
]
val_cfg = dict(type='ValLoop')
val_dataloader = dict(
    batch_size=1,
    dataset=dict(
        bands=None,
        channel_files=1,
        data_root='data',
        pipeline=[
            dict(type='LoadImageFromFile'),
            dict(type='LoadAnnotations'),
            dict(type='PackSegInputs'),
        ],
        revision=3,
        split='val',
        tiff_pages='images',
        type='FolderDataset',
        value_range=None),
    sampler=dict(shuffle=False, type='DefaultSampler'))
val_evaluator = dict(type='IoUMetric')
visualizer = dict(
    alpha=0.55,
    type='SegLocalVisualizer',
    vis_backends=[
        dict(type='LocalVisBackend'),
    ])
work_dir = 'run'
