_base_ = "unet_dilated.py"
dau = dict(type="DAU", units=4, offset_groups=1)
model = dict(backbone=dict(conv_cfg=dau), decode_head=dict(conv_cfg=dau))
