_base_ = "dinov2_dilated.py"
dau = dict(type="AutoDAU")
model = dict(detail=dict(conv_cfg=dau), decode_head=dict(conv_cfg=dau))
