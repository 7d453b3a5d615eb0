# A unit on each tap of the last stage, so it starts as the dilated network and learns its reach.
_base_ = "resnet18_short_dilated.py"
model = dict(
    type="DAUSwap", dau_swap=dict(layers=["backbone.layer4"], type="AutoDAU", units="exact")
)
