"""Hooks are Python that a replay would not run. transformers' own, which collect attentions and
hidden states, stay on a model once they were used, and do nothing unless those are asked for."""

import sys

from torch.nn.modules import module as torch_module

HOOK_DICTS = ("_forward_pre_hooks", "_forward_hooks")
_CAPTURING = "transformers.utils.output_capturing"


def is_capturing_hook(hook: object) -> bool:
    own = getattr(hook, "__globals__", {})
    return own.get("__name__") == _CAPTURING and "_active_collector" in own


def is_capturing() -> bool:
    return bool(sys.modules[_CAPTURING]._active_collector.get())


def has_global_hooks() -> bool:
    return bool(torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks)
