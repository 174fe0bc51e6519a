"""Open what ``torch-moo fair`` wrote. The subfolders hold the work behind each command."""

from typing import TYPE_CHECKING, Any

from torch_moo._errors import require

if TYPE_CHECKING:
    from torch_moo.runs.model import load

__all__ = ["load"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that a command loads only what it needs."""
    if name != "load":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("fair", "pandas", "pyarrow", "sklearn")
    from torch_moo.runs.model import load

    return load
