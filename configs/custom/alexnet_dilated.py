_base_ = "../camvid/alexnet_dilated.py"
dataset_options = dict(type="FolderDataset", data_root="data/custom")
