# The last stage, which is most of the work, gets four units and a learned reach.
_base_ = "resnet18_dilated.py"
model = dict(type="DAUSwap", dau_swap=dict(layers=["backbone.layer4"], type="AutoDAU", units=4))
