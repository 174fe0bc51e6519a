from collections import OrderedDict, UserDict, namedtuple
from types import MappingProxyType

import torch
from torch.nn.utils.rnn import pack_sequence

from torch_moo._trees import tree_leaves, tree_map
from torch_moo.problems._sources import to_device

Pair = namedtuple("Pair", "left right")


def test_a_mapped_tree_keeps_its_types_and_leaves_the_original_alone():
    tree = OrderedDict(a=Pair(1, [2, (3,)]), b=UserDict(c=4), d=MappingProxyType({"e": 5}))
    summed = tree_map(lambda x, y: x + y, tree, tree)
    assert summed == {"a": (2, [4, (6,)]), "b": {"c": 8}, "d": {"e": 10}}
    assert [type(summed), *map(type, summed.values())] == [OrderedDict, Pair, UserDict, dict]
    assert tree_leaves(tree) == [1, 2, 3, 4, 5]


def test_a_batch_that_can_move_itself_does():
    moved, text = to_device((pack_sequence([torch.ones(2)]), "text"), torch.device("meta"))
    assert (moved.data.device.type, moved.batch_sizes.device.type, text) == ("meta", "cpu", "text")
