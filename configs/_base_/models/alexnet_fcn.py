# The paper's segmenter.
model = dict(
    type="EncoderDecoder",
    data_preprocessor=dict(
        type="SegDataPreProcessor",
        mean=[123.675, 116.28, 103.53],
        std=[58.395, 57.12, 57.375],
        bgr_to_rgb=True,
        size_divisor=1,
    ),
    backbone=dict(type="AlexNet", output_stride=8, norm="LRN"),
    decode_head=dict(type="AlignedFCNHead", in_channels=4096, num_classes=21),
    test_cfg=dict(mode="whole"),
)
