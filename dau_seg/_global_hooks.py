"""Everything that dau-seg hooks into torch's optimisers, or patches in MMCV, for the whole process.

Each is applied once the layer has been imported, and MMCV's once that has too, in either order.
Neither is imported from here.
"""

import sys
from collections.abc import Callable
from functools import partial
from importlib.machinery import ModuleSpec
from itertools import chain
from types import ModuleType, SimpleNamespace
from typing import Any


def apply_optimizer_hooks() -> None:
    """Parameter groups are made before their optimiser. The hooks act on offsets alone."""
    from torch.optim.optimizer import (
        register_optimizer_step_post_hook,
        register_optimizer_step_pre_hook,
    )

    def before_step(*arguments: Any) -> Any:
        from .optim import before_step

        return before_step(*arguments)

    def after_step(*arguments: Any) -> None:
        from .optim import after_step

        after_step(*arguments)

    register_optimizer_step_pre_hook(before_step)
    register_optimizer_step_post_hook(after_step)


def apply_mmengine_patches() -> None:
    """Add our operator to the table of mmengine's FLOP counter, which takes no registrations."""
    from .ops import OPERATOR_NAME, multiply_adds

    def count(inputs: list[Any], outputs: list[Any]) -> int:
        return multiply_adds(*(value.type().sizes() for value in (outputs[0], *inputs[1:3])))

    counting: Any = sys.modules["mmengine.analysis.complexity_analysis"]
    counting._DEFAULT_SUPPORTED_FLOP_OPS.setdefault(OPERATOR_NAME, count)


def _subclasses(base: type) -> list[type]:
    return [base, *chain(*map(_subclasses, base.__subclasses__()))]


def apply_mmcv_patches() -> None:
    """Register the conv types, and wrap the helpers of ``fuse_conv_bn`` and of the FLOP counter.

    Those two take no registrations, and the first would fold a DAU layer's batch norm into an
    earlier conv. Other modules are treated as before.
    """
    from mmengine.registry import MODELS
    from torch import nn

    from .ops import CONV_TYPES, DAUConv2d, fold_batch_norm, multiply_adds

    for name, kind in CONV_TYPES.items():
        MODELS.register_module(name, module=kind)
    fusing: Any = sys.modules["mmcv.cnn.utils.fuse_conv_bn"]
    counting: Any = sys.modules["mmcv.cnn.utils.flops_counter"]
    fuse, counters = fusing._fuse_conv_bn, counting.get_modules_mapping

    def fuse_either(conv: nn.Module, norm: nn.Module) -> nn.Module:
        return (fold_batch_norm if isinstance(conv, DAUConv2d) else fuse)(conv, norm)

    def count(layer: Any, inputs: Any, output: Any) -> None:
        layer.__flops__ += multiply_adds(output.shape, layer.weight.shape, layer.offset.shape)
        layer.__flops__ += 0 if layer.bias is None else output.numel()

    fusing.nn = SimpleNamespace(**vars(nn) | dict(Conv2d=(nn.Conv2d, DAUConv2d)))
    fusing._fuse_conv_bn = fuse_either
    counting.get_modules_mapping = lambda: counters() | dict.fromkeys(_subclasses(DAUConv2d), count)


class _ImportWatcher:
    """Calls ``then`` after each of the modules has been imported. It finds none itself."""

    def __init__(self, names: set[str], then: Callable[[], None]) -> None:
        self._awaited, self._then = names - sys.modules.keys(), then

    def find_spec(self, name: str, *arguments: Any) -> ModuleSpec | None:
        if name not in self._awaited:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec: Any = next(filter(None, (f.find_spec(name, *arguments) for f in later)), None)
        if spec:
            spec.loader.exec_module = partial(self._execute, spec.loader.exec_module)
        return spec

    def _execute(self, execute: Callable[[ModuleType], None], module: ModuleType) -> None:
        execute(module)
        is_last = self._awaited == {module.__name__}
        self._awaited.discard(module.__name__)
        if is_last:
            self._then()


def apply_when_imported() -> None:
    for names, apply in (
        ({"dau_seg.ops"}, apply_optimizer_hooks),
        ({"dau_seg.ops", "mmcv.cnn"}, apply_mmcv_patches),
        ({"dau_seg.ops", "mmengine.analysis"}, apply_mmengine_patches),
    ):
        sys.meta_path.insert(0, _ImportWatcher(names, apply))
