_base_ = "folder.py"
camvid = dict(type="CamVidDataset", data_root="data/CamVid")
train_dataloader = dict(dataset=camvid)
val_dataloader = dict(dataset=camvid)
test_dataloader = dict(dataset=camvid)

# A head with this many classes follows the data, should that have another number.
default_num_classes = 11
