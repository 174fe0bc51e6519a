"""The mixins under DDP give the result of one process."""

import sys
from contextlib import nullcontext
from pathlib import Path

from torch.nn.parallel import DistributedDataParallel

from tests.integrations import frameworks
from tests.optim.cases import AUTO, EXACT, NAMES, batch
from tests.ranks import fsdp
from tests.ranks.common import SCENARIOS, alone, assert_equals, mine
from torch_moo.integrations._losses import Batch
from torch_moo.integrations._means import Logs

FOLDER = Path(sys.argv[-1])


@SCENARIOS.over([EXACT, AUTO])
def lightning_under_ddp_equals_the_plain_loop(case):
    module, trainer = frameworks.fit_with_lightning(case, FOLDER, 2, devices=2, strategy="ddp")
    expected = frameworks.plain_loop(case, 2, process_group=None)
    frameworks.assert_matches(module.net, trainer.callback_metrics, "val_loss", expected)


@SCENARIOS.over([AUTO])
def lightning_may_search_for_unused_parameters(case):
    strategy = "ddp_find_unused_parameters_true"
    module, trainer = frameworks.fit_with_lightning(case, FOLDER, 2, devices=2, strategy=strategy)
    expected = frameworks.plain_loop(case, 2, process_group=None)
    frameworks.assert_matches(module.net, trainer.callback_metrics, "val_loss", expected)


@SCENARIOS.over([EXACT, AUTO])
def the_trainer_under_ddp_equals_the_plain_loop(case):
    trainer = frameworks.fit_with_trainer(
        case, FOLDER, 2, per_device_train_batch_size=4, ddp_backend="gloo"
    )
    assert isinstance(trainer.model_wrapped, DistributedDataParallel)
    expected = frameworks.plain_loop(case, 2, process_group=None)
    frameworks.assert_matches(trainer.model, trainer.evaluate(), "eval_loss", expected)


@SCENARIOS.over([AUTO])
def a_mixture_whose_ranks_draw_different_sets_skips_no_step(case):
    class Mixture(frameworks.ForTrainer):
        def forward(self, x, y):
            outputs, name = super().forward(x, y), NAMES[int(x[0, 0] > 0)]
            return dict.fromkeys(NAMES[:2]) | {name: outputs[name], "z": outputs["z"]}

    options = {"per_device_train_batch_size": 2, "ddp_backend": "gloo"}
    trainer = frameworks.trainer_for(case, Mixture(case), FOLDER, 2, **options)
    trainer.train()
    summary = trainer.loss_summary()
    assert (summary.steps, summary.skipped, set(summary.shares)) == (16, 0, {"a", "b"})


@SCENARIOS.over([EXACT, AUTO])
def fsdp_inside_a_frameworks_pass_equals_one_process(case):
    """Neither framework shards on a CPU, so this makes their call by hand."""
    model, opt = case.start(fsdp.sharded())
    for step in range(6):
        opt.zero_grad()
        Batch(model(*mine(batch(step)))[1], nullcontext, Logs()).scalar(opt, "cpu", 1).backward()
        opt.step()
    reference, single = alone(case)
    assert_equals(model, case.train(single, reference, 6))
