# ImageNet's ResNet-18 as a segmenter, in the way of the paper's section 4.3.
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
        output_stride=8,
        out_indices=(3,),
        init_cfg=dict(type="Pretrained", checkpoint="timm/resnet18.a1_in1k"),
    ),
    decode_head=dict(type="AlignedFCNHead", in_channels=512, num_classes=21),
    test_cfg=dict(mode="whole"),
)
