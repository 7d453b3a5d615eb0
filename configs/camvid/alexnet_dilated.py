_base_ = [
    "../_base_/models/alexnet_narrow.py",
    "../_base_/datasets/camvid.py",
    "../_base_/schedules/short.py",
    "../_base_/runtime.py",
]
