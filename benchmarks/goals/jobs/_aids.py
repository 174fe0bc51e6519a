"""One torque of the SARCOS robot arm from few readings, with three aids on the same trunk."""

import torch
from torch import nn
from torch.nn import functional

from benchmarks.goals.jobs._job import Job, Rows, once
from benchmarks.training.jobs import data_file, mlp


def aids() -> Job:
    """Judged by the squared error of the fourth joint's torque, which 120 rows have.

    All 3,000 have the other six torques, in their own unit, and a tag that means nothing.
    """
    trunk, (train, validation, test) = mlp(21, 64, 32).append(nn.ReLU()), _arm()
    heads = nn.ModuleList(nn.Linear(32, width) for width in (1, 6, 21, 8))
    measured = train[:120]

    def judge(motion, torque, *_):
        return functional.mse_loss(heads[0](trunk(motion)), torque)

    def losses():
        motion, _, others, tag = train.draw(64)
        features = trunk(motion)
        return {
            "torque": judge(*measured.draw(32)),
            "other torques": functional.mse_loss(10 * heads[1](features), others),
            "motion": functional.mse_loss(heads[2](features), motion),
            "tag": functional.cross_entropy(heads[3](features), tag),
        }

    return Job(nn.ModuleList([trunk, heads]), losses, judge, validation, test, 1000, 2e-2)


@once
def _arm() -> list[Rows]:
    from scipy.io import loadmat

    table = torch.tensor(loadmat(data_file("sarcos_inv_test.mat"))["sarcos_inv_test"]).float()
    table = table[torch.randperm(len(table))]
    standard = (table - table[:3000].mean(0)) / table[:3000].std(0)
    others, tags = table[:, [21, 22, 23, 25, 26, 27]], torch.randint(8, (len(table),))
    return Rows(standard[:, :21], standard[:, 24:25], others, tags).split([3000, 400, 1049])
