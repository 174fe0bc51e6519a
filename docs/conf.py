"""Settings of the docs site. Build it with `make docs`."""

from types import ModuleType

from docutils import nodes
from latex2mathml.converter import convert

import torch_moo
from torch_moo import fairness, runs

project = "torch_moo"
version = release = torch_moo.__version__
author = "The torch_moo developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

default_role = "py:obj"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "groupwise"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = project
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_math_renderer = "mathml"

# autodoc passes over the names that a module imports only on first use.
for module in (fairness, runs):
    vars(module).update({name: getattr(module, name) for name in module.__all__})


def _writer(display):
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""

    def write(translator, node):
        math = convert(node.astext(), display=display)
        wrapped = f'<div style="overflow-x: auto; margin: 1em 0">{math}</div>'
        translator.body.append(wrapped if display == "block" else math)
        raise nodes.SkipNode

    return write, None


def _skip_inherited(app, what, name, member, skip, options):
    """Of a class's members, list ours that have a docstring, and not torch's or scikit-learn's."""
    function = getattr(member, "fget", None) or getattr(member, "func", None) or member
    is_excluded = name in (options.exclude_members or ())
    if name.startswith("_") or is_excluded or isinstance(member, ModuleType):
        return True
    is_ours = str(getattr(function, "__module__", "")).startswith("torch_moo")
    return what in ("class", "exception") and not (is_ours and function.__doc__)


def setup(app):
    app.add_html_math_renderer("mathml", _writer("inline"), _writer("block"))
    app.connect("autodoc-skip-member", _skip_inherited)
