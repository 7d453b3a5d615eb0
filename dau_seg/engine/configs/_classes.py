"""Writes the data's number of classes into a config's heads."""

from mmengine.config import Config

from ..._console import warn
from ..._entries import as_list, type_name
from ...errors import InputError


def fill_num_classes(cfg: Config, count: int) -> None:
    """Fill in each ``num_classes`` that is None, or a shipped config's ``default_num_classes``."""
    model, default = cfg.model, cfg.get("default_num_classes")
    cfg.pop("default_num_classes", None)
    for head in model, *as_list(model.get("decode_head")), *as_list(model.get("auxiliary_head")):
        if "num_classes" in head and head["num_classes"] in (None, default):
            head["num_classes"] = count


def set_num_classes(cfg: Config, count: int, *, strict: bool) -> None:
    """Also check the head that predicts. Others, as for edges, may have their own count."""
    fill_num_classes(cfg, count)
    main = [cfg.model, *as_list(cfg.model.get("decode_head"))[-1:]]
    for name, head in zip(("model", "model.decode_head"), main, strict=False):
        stated = head.get("num_classes", count)
        text = f"{name}.num_classes is {stated}, but there are {count} classes."
        if stated != count and (strict or 1 < stated < count):
            raise InputError(f"{text} Set it to None to follow the data.")
        if stated != count:
            warn(text)
    for head in as_list(cfg.model.get("auxiliary_head")) if strict else ():
        if head.get("num_classes", count) != count and type_name(head) != "STDCHead":
            warn(
                f"model.auxiliary_head.num_classes is {head['num_classes']}, but there are {count} "
                "classes. Set it to None to follow the data."
            )
