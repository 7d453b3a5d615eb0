_base_ = "../camvid/dinov2_dilated.py"
folder = dict(type="FolderDataset", data_root="data/custom")
train_dataloader = dict(dataset=folder)
val_dataloader = dict(dataset=folder)
test_dataloader = dict(dataset=folder)
model = dict(decode_head=dict(num_classes=None))
default_num_classes = None
