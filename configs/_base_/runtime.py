dau_seg_format = 1
custom_imports = dict(imports=["dau_seg.engine"])
default_scope = "mmseg"
randomness = dict(seed=0)
env_cfg = dict(
    mp_cfg=dict(mp_start_method="fork", opencv_num_threads=0), dist_cfg=dict(backend="nccl")
)
visualizer = dict(
    type="SegLocalVisualizer", vis_backends=[dict(type="LocalVisBackend")], alpha=0.55
)
# For loaders that do not state these keys. "auto" is the process's share of the cores, up to 8.
loader_defaults = dict(gpu=dict(num_workers="auto", pin_memory=True, persistent_workers=True))
log_processor = dict(by_epoch=False)
val_cfg = dict(type="ValLoop")
test_cfg = dict(type="TestLoop")
