# The paper's baseline (section 4.3) on ImageNet's ResNet-18, in under an hour on a CPU.
_base_ = ["../_base_/datasets/voc2011_sbd_short.py", "../_base_/runtime.py"]
model = dict(
    type="EncoderDecoder",
    data_preprocessor=dict(
        type="ChannelsLastPreProcessor",
        mean=[123.675, 116.28, 103.53],
        std=[58.395, 57.12, 57.375],
        bgr_to_rgb=True,
        size_divisor=1,
    ),
    backbone=dict(
        type="DilatedResNet",
        depth=18,
        output_stride=16,
        out_indices=(3,),
        frozen_stages=2,
        norm_eval=True,
        init_cfg=dict(type="Pretrained", checkpoint="timm/resnet18.a1_in1k"),
    ),
    decode_head=dict(
        type="AlignedFCNHead",
        in_channels=512,
        num_classes=21,
        dropout_ratio=0.1,
        loss_stride=8,
        loss_decode=dict(type="LabelledCrossEntropy", balance=0.15, overlap_weight=1.0),
    ),
    test_cfg=dict(mode="whole"),
)
optim_wrapper = dict(
    type="OptimWrapper",
    optimizer=dict(type="AdamW", lr=0.001, betas=(0.9, 0.99), weight_decay=0.05, fused=True),
    paramwise_cfg=dict(norm_decay_mult=0, custom_keys=dict(decode_head=dict(lr_mult=4))),
)
param_scheduler = [
    dict(type="LinearLR", start_factor=0.02, begin=0, end=50, by_epoch=False),
    dict(type="PolyLR", power=1.0, begin=50, end=1500, by_epoch=False),
]
train_cfg = dict(type="IterBasedTrainLoop", max_iters=1500, val_interval=1500)
default_hooks = dict(
    runtime_info=dict(type="DeferredRuntimeInfoHook"),
    logger=dict(type="LoggerHook", interval=50, log_metric_by_epoch=False),
    checkpoint=dict(type="CheckpointHook", interval=250, max_keep_ckpts=2, by_epoch=False),
)
