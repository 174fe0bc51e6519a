"""Plots, the HTML pages and the terminal's tables. Internal to torch_moo."""

# ruff: noqa: F401
from torch_moo.front.plots import plot_front, to_png
from torch_moo.report._fair_page import Command, fair_page
from torch_moo.report._fair_plot import plot_trade_off
from torch_moo.report._fair_summary import Summary
from torch_moo.report._fair_text import findings_text, points_text
from torch_moo.report._page import cell_text
from torch_moo.report._run_page import run_page, spread_rows
