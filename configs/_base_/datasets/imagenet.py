# The paper crops and resizes to 227 pixels, and mirrors; it names no other augmentation.
read = [
    dict(type="LoadImage"),
    dict(type="ResizeShortestEdge", scale=227, max_size=100000),
    dict(type="CenterCrop", crop_size=227),
]
pack = dict(type="PackClassInputs")
train_dataloader = dict(
    batch_size=128,
    sampler=dict(type="SeededSampler", shuffle=True),
    collate_fn=dict(type="default_collate"),
    dataset=dict(
        type="ClassFolderDataset",
        data_root="data/imagenet",
        split="train",
        pipeline=[*read, dict(type="RandomFlip", prob=0.5), pack],
    ),
)
val_dataloader = dict(
    batch_size=128,
    sampler=dict(type="DefaultSampler", shuffle=False),
    collate_fn=dict(type="default_collate"),
    dataset=dict(
        type="ClassFolderDataset", data_root="data/imagenet", split="val", pipeline=[*read, pack]
    ),
)
test_dataloader = val_dataloader
val_evaluator = dict(type="TopKAccuracy")
test_evaluator = val_evaluator
