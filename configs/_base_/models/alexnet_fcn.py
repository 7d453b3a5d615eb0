# The paper's segmenter. As in Caffe, the input has its mean removed and is not scaled.
model = dict(
    type="EncoderDecoder",
    data_preprocessor=dict(
        type="SegDataPreProcessor",
        mean=[123.675, 116.28, 103.53],
        std=[1.0, 1.0, 1.0],
        bgr_to_rgb=True,
        size_divisor=1,
    ),
    backbone=dict(type="AlexNet", output_stride=8, norm="LRN"),
    decode_head=dict(type="AlignedFCNHead", in_channels=4096, num_classes=21),
    test_cfg=dict(mode="whole"),
)
