"""Writes a plan into a config."""

from typing import Any

from mmengine.config import Config

from ..._entries import nested, type_name
from ...planning import Plan
from ._loaders import all_dataset_configs


def apply_plan(cfg: Config, plan: Plan) -> Plan:
    """Write the choices into the config, and return those that it then holds.

    What the config states itself stays, unless ``fit_to_data`` names that choice too.
    """
    given, actual = cfg.get("fit_to_data") or {}, dict(plan)

    def put(node: Any, key: str, choice: str) -> None:
        if choice in given or key not in node:
            node[key] = given.get(choice, plan[choice])
        actual[choice] = node[key]

    pipelines = [dataset.get("pipeline") for dataset in all_dataset_configs(cfg)]
    for _, step in nested([pipelines, cfg.get("test_pipeline"), cfg.get("tta_pipeline")]):
        if type_name(step) == "ShrinkTo":
            put(step, "pixels", "pixels")
        elif type_name(step) == "RandomPatch":
            put(step, "crop_size", "crop")
            put(step, "rare_share", "rare_share")
            put(step, "turn", "turn")
    if cfg.get("train_dataloader"):
        put(cfg.train_dataloader, "batch_size", "batch_size")
    if type_name(head := cfg.model.get("decode_head")) in ("UNetHead", "RefiningHead"):
        put(head, "output_stride", "output_stride")
    if type_name(head) == "RefiningHead" and type_name(cfg.model.backbone) == "HubBackbone":
        put(cfg.model.backbone, "scale", "feature_scale")
    else:
        actual.pop("feature_scale", None)
    for key in "mean", "std":
        put(cfg.model.data_preprocessor, key, key)
    tile = actual["tile"] = given.get("tile", plan["tile"])
    if tile and ("tile" in given or "crop_size" not in cfg.model.test_cfg):
        overlapping = (tile * 3 // 4,) * 2
        cfg.model.test_cfg.update(mode="slide", crop_size=(tile, tile), stride=overlapping)
    cfg.fit_to_data = None
    return actual
