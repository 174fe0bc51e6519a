"""The mixins under DDP give the result of one process."""

import sys
from functools import partial
from pathlib import Path

from torch.nn.parallel import DistributedDataParallel

from tests.integrations import frameworks
from tests.optim.cases import AUTO, EXACT
from tests.ranks.common import SCENARIOS

FOLDER = Path(sys.argv[-1])
# Or the first round of combine would tell heads from the trunk by each rank's own gradients.
AUTO = AUTO._replace(build=partial(AUTO.build, shared="all"))


@SCENARIOS.over([EXACT, AUTO])
def lightning_under_ddp_equals_the_plain_loop(case):
    module, trainer = frameworks.fit_with_lightning(case, FOLDER, 2, devices=2, strategy="ddp")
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
