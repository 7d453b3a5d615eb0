_base_ = "../camvid/alexnet_dau.py"
dataset_options = dict(type="FolderDataset", data_root="data/custom")
