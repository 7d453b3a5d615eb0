# mmseg's Fast-SCNN under the U-Net's recipe, as a yardstick for docs/results.md.
_base_ = "../configs/_base_/fitted.py"
norm = dict(type="BN", momentum=0.03)
model = dict(
    backbone=dict(type="FastSCNN", norm_cfg=norm),
    decode_head=dict(
        type="DepthwiseSeparableFCNHead",
        in_channels=128,
        channels=128,
        concat_input=False,
        norm_cfg=norm,
    ),
)
