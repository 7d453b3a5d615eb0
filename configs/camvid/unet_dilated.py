_base_ = "../custom/unet_dilated.py"
camvid = dict(type="CamVidDataset", data_root="data/CamVid")
train_dataloader = dict(dataset=camvid)
val_dataloader = dict(dataset=camvid)
test_dataloader = dict(dataset=camvid)
model = dict(decode_head=dict(num_classes=11))
default_num_classes = 11
