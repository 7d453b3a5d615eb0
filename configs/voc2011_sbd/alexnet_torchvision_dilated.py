# The paper's recipe on the widths of torchvision's AlexNet, which has no LRN.
_base_ = "alexnet_dilated.py"
expects_pretrained = "torchvision's ImageNet AlexNet"
model = dict(
    backbone=dict(channels=(64, 192, 384, 256, 256, 4096, 4096), norm=None),
)
