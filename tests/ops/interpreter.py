"""Triton's interpreter, which runs the GPU kernels on a CPU."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import torch


@contextmanager
def interpreting():
    """Makes it round to bfloat16 as a GPU does, and saves its set-up for each inner function."""
    from triton import language
    from triton.runtime import interpreter

    convert, patch_language, patched = interpreter._convert_float, interpreter._patch_lang, set()
    run_grid = interpreter.GridExecutor.__call__

    def rounding(values, source, target, mode):
        if (source, target) != (language.float32, language.bfloat16):
            return convert(values, source, target, mode)
        return torch.tensor(values).bfloat16().view(torch.uint16).numpy()

    def patch_once(function):
        if function.__module__ in patched:
            return SimpleNamespace(restore=lambda: None)
        patched.add(function.__module__)
        return patch_language(function)

    def launch(*arguments, **keywords):
        patched.clear()
        return run_grid(*arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        patch.setattr(interpreter, "_convert_float", rounding)
        patch.setattr(interpreter, "_patch_lang", patch_once)
        patch.setattr(interpreter.GridExecutor, "__call__", launch)
        yield
