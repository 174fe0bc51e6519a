"""Run every scenario, under torchrun. `test_ranks` starts this and reads the verdicts."""

import gc
import os
import sys
from datetime import timedelta
from pathlib import Path

import torch._dynamo
import torch.distributed as dist

from tests.front.adapters import ranks  # noqa: F401
from tests.ranks import common

# The frameworks come last, since they set environment variables of their own.
# isort: off
from tests.ranks import ddp, one_pass, traffic, refusals, fsdp, frameworks  # noqa: F401

SCENARIOS = common.SCENARIOS

if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))

    def after_each():
        dist.barrier()
        gc.collect()
        gc.freeze()  # Each new wrapper searches all objects for DDP, and there are hundreds here.

    after_each()
    verdicts = Path(sys.argv[-1]) / f"rank{dist.get_rank()}.json"
    SCENARIOS.run(verdicts, os.environ.get("ONLY", ""), after_each)
    dist.destroy_process_group()
