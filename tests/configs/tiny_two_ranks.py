_base_ = "tiny.py"
custom_imports = dict(imports=["dau_seg.engine", "tests.engine.rank_hook"])
custom_hooks = [dict(type="SaveEachRank"), dict(type="ListThreads")]
