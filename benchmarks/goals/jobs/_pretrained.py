"""Fine-tune the last block of an ImageNet ResNet-18 on few labels, without losing what it knows."""

import copy
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import fuse_conv_bn_eval

from benchmarks.goals.jobs._fashion import class_loss
from benchmarks.goals.jobs._job import Job, Rows, once, squared_weights
from benchmarks.training.jobs import mlp
from benchmarks.training.jobs._data import fashion


def pretrained() -> Job:
    """Judged by the cross-entropy, with 600 labels. The block's first convolution stays frozen.

    The aids keep the weights near their first values, the features of unlabelled pictures near
    their first values, and the new head small.
    """
    original, (labelled, unlabelled, validation, test) = _frozen_part()
    block, head = copy.deepcopy(original), mlp(512, 10)
    first_weight = original.weight.detach()

    def features(inputs):
        shortcut, hidden = inputs.chunk(2, 1)
        return (shortcut + block(hidden)).relu()

    def losses():
        (seen, labels), (unseen, first_features) = labelled.draw(24), unlabelled.draw(8)
        of_seen, of_unseen = features(torch.cat([seen, unseen])).split([24, 8])
        return {
            "class": functional.cross_entropy(head(of_seen), labels),
            "drift": functional.mse_loss(block.weight, first_weight, reduction="sum"),
            "features": functional.mse_loss(of_unseen, first_features),
            "head": squared_weights(head),
        }

    judge = partial(class_loss, lambda inputs: head(features(inputs)))
    return Job(nn.ModuleList([block, head]), losses, judge, validation, test, 600, 5e-3)


@once
def _frozen_part() -> tuple[nn.Linear, list[Rows]]:
    """The layer to train, and rows whose inputs are the block's shortcut and hidden features."""
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file
    from torchvision.models import resnet18

    resnet = resnet18().eval().requires_grad_(False)
    resnet.load_state_dict(load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")))
    last, (images, labels) = resnet.layer4[1], (part[:3200] for part in fashion())
    before = nn.Sequential(*list(resnet.children())[:7], resnet.layer4[0])

    def inputs_of(images: Tensor) -> Tensor:
        coloured = functional.pad(images, (2, 2, 2, 2))[:, None].expand(-1, 3, -1, -1)
        shortcut = before((coloured - 0.45) / 0.225)
        return torch.cat([shortcut, last.bn1(last.conv1(shortcut)).relu()], 1).flatten(1)

    rows = Rows(torch.cat([inputs_of(part) for part in images.split(200)]), labels)
    labelled, (inputs, _), validation, test = rows.split([600, 600, 500, 1500])
    layer = _on_one_pixel(fuse_conv_bn_eval(last.conv2, last.bn2))
    first_features = (inputs[:, :512] + layer(inputs[:, 512:])).relu().detach()
    return layer, [labelled, Rows(inputs, first_features), validation, test]


def _on_one_pixel(convolution: nn.Conv2d) -> nn.Linear:
    """Pictures of 32 x 32 have shrunk to one pixel here, which meets only the kernel's centre."""
    layer = nn.Linear(convolution.in_channels, convolution.out_channels)
    layer.load_state_dict({"weight": convolution.weight[:, :, 1, 1], "bias": convolution.bias})
    return layer
