# The paper's recipe on the widths and the input scale of torchvision's AlexNet, which has no LRN.
_base_ = "alexnet_dilated.py"
expects_pretrained = "torchvision's ImageNet AlexNet (after `dau-seg convert`, for DAU)"
model = dict(
    data_preprocessor=dict(std=[58.395, 57.12, 57.375]),
    backbone=dict(channels=(64, 192, 384, 256, 256, 4096, 4096), norm=None),
)
