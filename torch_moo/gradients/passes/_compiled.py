"""Make graphs from ``torch.compile`` safe for more than one backward pass.

By default a compiled backward pass may overwrite the activations that it reads: they are *donated*
to it. A second pass then reads rubbish. Turning donation off is not enough, because Inductor's disk
cache leaves that option out of its keys, and hands back a kernel that an earlier run compiled with
it on. So our kernels are cached under a tag of their own.
"""

import importlib
import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients.passes._graph import Graph

_TAG = "torch_moo-keeps-activations"
_undo: list[Callable[[], None]] = []


def keep_compiled_graphs_reusable() -> None:
    """Turn donation off in every thread, and have torch compile again what it compiled before."""
    if _is_off():
        return
    from torch._functorch import config

    _set(config, "donated_buffer", False)
    if (tagged := _tagged_config()) is not None:
        tag = tagged.cache_key_tag
        _set(tagged, "cache_key_tag", tag if _TAG in tag else tag + _TAG)
    else:
        from torch._inductor import config as inductor

        for option in ("fx_graph_cache", "fx_graph_remote_cache"):
            _set(inductor, option, False)
    _refuse_donations()
    if "torch._dynamo" in sys.modules and _has_compiled():
        torch.compiler.reset()


def restore_compile_settings() -> None:
    """Undo `keep_compiled_graphs_reusable`. What was compiled meanwhile stays valid."""
    while _undo:
        _undo.pop()()


def check_reusable(losses: Iterable[Tensor]) -> None:
    """`check_compiled`, for losses whose graph has not been walked."""
    if "torch._dynamo" in sys.modules and _has_compiled():
        graph = Graph()
        for loss in losses:
            graph.add(0, loss)
        if graph.compiled:
            check_compiled(graph.compiled)


def check_compiled(nodes: Iterable[Any], is_users_choice: bool = False) -> None:
    """Raise unless these compiled nodes are sure to survive a backward pass.

    If it is the user who keeps the graph, and donation is on, torch's own guard has the say.
    """
    from torch._functorch import config

    if is_users_choice and getattr(config, "donated_buffer", False):
        return
    metadata = [getattr(node._forward_cls, "metadata", None) for node in nodes]
    if _is_off() and not any(getattr(data, "bw_donated_idxs", None) for data in metadata):
        return
    keep_compiled_graphs_reusable()
    torch.compiler.reset()
    raise InputError(
        "These losses come from a compiled graph that may overwrite its activations during a "
        "backward pass, and this step needs several passes. Build the wrapper before the forward "
        "pass. Afterwards leave torch._functorch.config.donated_buffer off, and only append to "
        "torch.compiler.config.cache_key_tag. Both are set again now, so compute the losses anew."
    )


def _is_off() -> bool:
    from torch._functorch import config

    if not hasattr(config, "donated_buffer"):  # before torch 2.5
        return True
    if config.donated_buffer:
        return False
    if (tagged := _tagged_config()) is not None:
        return _TAG in tagged.cache_key_tag
    from torch._inductor import config as inductor

    return not inductor.fx_graph_cache and inductor.fx_graph_remote_cache is False


def _tagged_config() -> Any:
    """The module with the cache's tag. Older torch has none, and the cache is turned off."""
    config = getattr(torch.compiler, "config", None)
    return config if hasattr(config, "cache_key_tag") else None


def _refuse_donations() -> None:
    """A graph that was traced earlier may compile its backward pass later, and so under our tag."""
    importlib.import_module("torch._inductor.utils")
    for name in ("torch._inductor.utils", "torch._inductor.graph"):
        if hasattr(module := sys.modules.get(name), "get_donated_idxs"):
            _undo.append(partial(setattr, module, "get_donated_idxs", module.get_donated_idxs))  # type: ignore[union-attr]
            module.get_donated_idxs = lambda: None  # type: ignore[union-attr]


def _has_compiled() -> bool:
    from torch._dynamo import convert_frame

    return bool(convert_frame.input_codes.seen)


def _set(config: Any, option: str, value: object) -> None:
    _undo.append(partial(setattr, config, option, getattr(config, option)))
    setattr(config, option, value)
    # In newer torch that holds for this thread only. The others read a default.
    entry = config._config[option]
    if hasattr(entry, "user_override"):
        defaults = {key: getattr(entry, key) for key in ("default", "env_value_default")}
        _undo.append(partial(vars(entry).update, defaults))
        entry.default = entry.env_value_default = value
