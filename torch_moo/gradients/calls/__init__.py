"""One call of ``backward`` or ``combine``, as a mode sees it."""

from torch_moo.gradients.calls._call import Call, Options
from torch_moo.gradients.calls._probe import Probe
from torch_moo.gradients.calls._sharing import NO_REACH, Shared, Sharing, padded
from torch_moo.gradients.calls._side_passes import SidePasses

__all__ = ["NO_REACH", "Call", "Options", "Probe", "Shared", "Sharing", "SidePasses", "padded"]
