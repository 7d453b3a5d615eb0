# The pretrained convs stay as they are. DAU learns the reach of the decoder's context.
_base_ = "mobilenetv2_dilated.py"
model = dict(decode_head=dict(conv_cfg=dict(type="DAU", units=6, offset_groups=1)))
