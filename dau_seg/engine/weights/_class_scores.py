"""Carries the layers that score classes over to another list of classes, by name."""

from collections.abc import Mapping, Sequence

from torch import Tensor, nn

from ..._console import say
from ...errors import some

_SCORING_LAYERS = "conv_seg", "coarse_seg"  # in a segmenter's heads


def _scores_classes(key: str) -> bool:
    layer = key.split(".")[:-1]
    return layer == ["head"] or (bool(layer) and layer[-1] in _SCORING_LAYERS)


def with_classes(
    state: Mapping[str, Tensor],
    model: nn.Module,
    old: Sequence[str] | None,
    new: Sequence[str] | None,
) -> dict[str, Tensor]:
    """Each class keeps its row, and a new one gets the model's. Without a match, no row is kept."""
    new = list(new or ())
    if old is None or list(old) == new:
        return dict(state)
    kept, built = [name for name in new if name in old], model.state_dict()
    result = {key: value for key, value in state.items() if not _scores_classes(key)}
    others = len(result)
    for key in filter(_scores_classes, state if kept else ()):
        saved, fresh = state[key], built.get(key)
        if fresh is None or len(saved) != len(old) or fresh.shape != (len(new), *saved.shape[1:]):
            continue
        result[key] = fresh.clone()
        result[key][[new.index(n) for n in kept]] = saved[[old.index(n) for n in kept]].to(fresh)
    if len(result) > others:
        lists = {"New": [n for n in new if n not in old], "Gone": [n for n in old if n not in new]}
        changes = "".join(f" {kind}: {some(names)}." for kind, names in lists.items() if names)
        say(f"The classes {some(kept)} keep their scores.{changes}")
    return result
