import io
import json
import re

import numpy as np
import pandas as pd
import pytest
import torch

from torch_moo.front import Front
from torch_moo.front.plots import plot_front, to_png
from torch_moo.report._page import html_table, render_page
from torch_moo.runs.folder._front_csv import write_front_csv

VALUES = np.random.default_rng(0).random((30, 6))


def test_two_objectives_are_drawn_in_the_plane():
    (axes,) = plot_front(VALUES[:, :2], ["a", "b"]).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("a", "b")
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), VALUES[:, :2])


def test_three_objectives_are_drawn_in_space_and_in_pairs():
    space, *pairs = plot_front(VALUES[:, :3], "abc").axes
    assert space.get_zlabel() == "c"
    for axes, columns in zip(pairs, ([0, 1], [0, 2], [1, 2]), strict=True):
        np.testing.assert_array_equal(axes.collections[0].get_offsets(), VALUES[:, columns])


def test_more_objectives_are_drawn_on_parallel_axes():
    (axes,) = plot_front(VALUES, "abcdef").axes
    heights = np.array(axes.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(heights * np.ptp(VALUES, axis=0) + VALUES.min(0), VALUES)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("objectives", [2, 3, 5])
def test_one_point_and_awkward_names_still_give_a_picture(objectives):
    names = [r"$\nope{$", "收入\n\x00", "x" * 500, "", "e"][:objectives]
    assert to_png(plot_front(VALUES[:1, :objectives], names, title="$a^$")).startswith(b"\x89PNG")


def test_users_text_stays_text_in_a_page():
    text = "</script><i>"
    page = render_page(text, html_table([text], [[text]], ""), data=[text])
    assert "<i>" not in page
    assert json.loads(re.search("const DATA = (.*);", page)[1]) == [text]


def test_the_table_reads_back_exactly_and_holds_no_formula():
    values = torch.tensor([[0.1 + 0.2, -1e-300]], dtype=torch.float64)
    content = write_front_csv(Front(("é", "a,b"), values, values), {"=1+1": ["=2+2"]})
    table = pd.read_csv(io.BytesIO(content), float_precision="round_trip").to_dict("list")
    assert [table["loss_é"], table["loss_a,b"]] == values.T.tolist()
    assert b",=" not in content
