# VOC and SBD for runs of under an hour on a CPU: smaller images, in crops, and rare classes more
# often. Scores are taken at the masks' own size.
_base_ = "voc2011_sbd.py"
shrink = dict(type="ShrinkTo", pixels=320 * 240)
train_dataloader = dict(
    batch_size=16,
    sampler=dict(balance=0.5),
    dataset=dict(
        cache_megabytes=2048,
        pipeline=[
            dict(type="LoadImageFromFile"),
            dict(type="LoadAnnotations"),
            shrink,
            dict(type="RandomPatch", crop_size=(208, 208), zoom=(0.7, 1.3), rare_share=0.5),
            dict(type="PackSegInputs"),
        ],
    ),
)
test_pipeline = [
    dict(type="LoadImageFromFile"),
    shrink,
    dict(type="LoadAnnotations"),
    dict(type="PackSegInputs"),
]
val_dataloader = dict(dataset=dict(pipeline=test_pipeline))
test_dataloader = val_dataloader
tta_pipeline = [_base_.tta_pipeline[0], shrink, _base_.tta_pipeline[1]]
