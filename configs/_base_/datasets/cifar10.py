pipeline = [dict(type="LoadImage"), dict(type="PackClassInputs")]
train_dataloader = dict(
    batch_size=256,
    sampler=dict(type="SeededSampler", shuffle=True),
    collate_fn=dict(type="default_collate"),
    dataset=dict(type="CIFAR10Dataset", data_root="data/cifar10", split="train", pipeline=pipeline),
)
val_dataloader = dict(
    batch_size=256,
    sampler=dict(type="DefaultSampler", shuffle=False),
    collate_fn=dict(type="default_collate"),
    dataset=dict(type="CIFAR10Dataset", data_root="data/cifar10", split="val", pipeline=pipeline),
)
test_dataloader = val_dataloader
val_evaluator = dict(type="TopKAccuracy")
test_evaluator = val_evaluator
