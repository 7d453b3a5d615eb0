# The type is for mmseg's own tools. dau-seg's commands add it.
_base_ = "resnet18_short_dilated.py"
model = dict(type="DAUSwap", dau_swap="auto")
