"""Makes a plan from the data, and writes it into a config."""

from typing import Any

from mmengine.config import Config

from ..._console import say
from ..._entries import nested, type_name
from ...datasets import PairDataset
from ...errors import InputError
from ...planning import Plan, check_plan_keys, describe_plan, make_plan, measure_dataset
from ._loaders import all_dataset_configs
from ._reading import as_config_error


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


def plan_from_data(cfg: Config, ours: list[Any]) -> dict[str, Any] | None:
    """Choose the crop, batch size and so on from the training data, if the config asks for it."""
    given = cfg.get("fit_to_data")
    if given is None:
        return None
    if not ours or not isinstance(ours[0], PairDataset):
        raise InputError(
            "fit_to_data needs one of dau-seg's segmentation datasets. Set it to None."
        )
    check_plan_keys(given)
    with as_config_error(f"{cfg.filename}: fit_to_data"):
        plan = apply_plan(cfg, make_plan(measure_dataset(ours[0]), given))
    say(describe_plan(plan))
    return plan
