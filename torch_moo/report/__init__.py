"""Plots, the HTML pages and the terminal's tables. Internal to torch_moo."""

from torch_moo.front.plots import plot_front as plot_front
from torch_moo.front.plots import to_png as to_png
from torch_moo.report._fair_page import Command as Command
from torch_moo.report._fair_page import fair_page as fair_page
from torch_moo.report._fair_plot import plot_trade_off as plot_trade_off
from torch_moo.report._fair_summary import Summary as Summary
from torch_moo.report._fair_text import findings_text as findings_text
from torch_moo.report._fair_text import points_text as points_text
from torch_moo.report._page import cell_text as cell_text
from torch_moo.report._run_page import run_page as run_page
from torch_moo.report._run_page import spread_rows as spread_rows
