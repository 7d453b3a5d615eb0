# Frozen DINOv2 says what is in the image, and a light branch where its outlines are.
_base_ = "../_base_/planned.py"
fit_to_data = dict(effort=0.4, batch_size=8)
norm = dict(type="BN", momentum=0.05)
model = dict(
    type="FrozenFeatureSegmentor",
    quick_features=True,
    data_preprocessor=dict(mean=[123.675, 116.28, 103.53], std=[58.395, 57.12, 57.375]),
    backbone=dict(
        type="HubBackbone", pretrained="facebook/dinov2-small", out_indices=(6, 9, 12), frozen=True
    ),
    detail=dict(type="UNetEncoder", channels=(16, 32, 48), dilations=((), (), (1,)), norm_cfg=norm),
    decode_head=dict(
        type="RefiningHead",
        feature_channels=3 * 384,
        in_index=(0, 1, 2, 3),
        in_channels=(3, 16, 32, 48),
        strides=(1, 2, 4, 8),
        widths=(8, 16, 32, 48),
        dilations=((), (), (), (1, 2)),
        norm_cfg=norm,
    ),
)
train_dataloader = dict(
    dataset=dict(
        pipeline=[
            dict(type="LoadImageFromFile"),
            dict(type="LoadAnnotations"),
            dict(type="ShrinkTo"),
            dict(type="RandomPatch", keep_source=True),
            dict(type="PackSegInputs", meta_keys=("img_shape", "source_img", "patch_to_source")),
        ]
    )
)
optim_wrapper = dict(
    optimizer=dict(lr=0.008),
    paramwise_cfg=dict(
        custom_keys=dict(
            _delete_=True, conv_seg=dict(muon=False), coarse_seg=dict(muon=False, lr_mult=0.5)
        )
    ),
)
param_scheduler = [
    dict(type="LinearLR", start_factor=0.02, begin=0, end=50, by_epoch=False),
    dict(type="PolyLR", power=1.0, begin=50, end=800, by_epoch=False),
]
train_cfg = dict(max_iters=800, val_interval=800)
default_hooks = dict(checkpoint=dict(interval=400))
