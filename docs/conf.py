"""The site: `python -m sphinx -W -c docs . site` writes it, from `site/docs/index.html`."""

import re

import psm_jax

project, release, author = "psm_jax", psm_jax.__version__, "The psm_jax developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md", "notebooks/*.ipynb"]

myst_heading_anchors, myst_enable_extensions = 3, ["dollarmath"]
nb_execution_mode = "off"  # the notebooks are kept with their outputs, and the tests run them
nb_merge_streams = True

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar, napoleon_attr_annotations = True, False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"psm_jax {release}"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]


def without_private_arguments(app, what, name, item, options, signature, result):
    """Users never construct a path themselves, so its private fields are not shown."""
    return ("", result) if what == "class" and ", _" in (signature or "") else None


def is_tuple_field(app, what, name, item, skip, options):
    """A named tuple's docstring describes its fields, whose own say only their positions."""
    return (item.__doc__ or "").startswith("Alias for field number") or None


def with_units_kept(app, name, source):
    """In a table, a line does not break between a number and its unit."""
    unit = re.compile(r"(?<=\d) (?=([mµ]?s|MB)\b)")
    lines = source[0].splitlines(keepends=True)
    source[0] = "".join(unit.sub("\u00a0", line) if line[0] == "|" else line for line in lines)


def setup(app):
    app.connect("autodoc-process-signature", without_private_arguments)
    app.connect("autodoc-skip-member", is_tuple_field)
    app.connect("source-read", with_units_kept)
