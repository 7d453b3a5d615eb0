# What the plugin examples share: CamVid, from scratch, for a few minutes.
_base_ = ["datasets/camvid.py", "schedules/short.py", "runtime.py"]
model = dict(
    type="EncoderDecoder",
    data_preprocessor=dict(
        type="SegDataPreProcessor",
        mean=[123.675, 116.28, 103.53],
        std=[58.395, 57.12, 57.375],
        bgr_to_rgb=True,
        size_divisor=1,
    ),
    decode_head=dict(
        in_index=-1,
        channels=64,
        num_classes=11,
        norm_cfg=dict(type="BN"),
        loss_decode=dict(type="LabelledCrossEntropy", balance=0.5),
    ),
    test_cfg=dict(mode="whole"),
)
