"""Every public name says what it takes and gives, and its example runs."""

import ast
import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import psm_jax
from psm_jax import estimators, plotting
from tests.helpers import ROOT

MODULES = (psm_jax, psm_jax.blocks, psm_jax.datasets, psm_jax.inference, psm_jax.selection)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (*MODULES, estimators, plotting)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_it_describes_each_argument_and_its_result(name):
    item, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert ">>>" in text
    is_estimator = name.startswith("psm_jax.estimators")
    if inspect.isclass(item) and not is_estimator:
        return
    assert ("Attributes:" if is_estimator else "Returns:") in text
    signature = inspect.signature(item)
    described = re.findall(
        r"^    \**(\w+): ", text.split("Args:")[1].split("\n\n")[0], re.MULTILINE
    )
    assert described == list(signature.parameters)
    assert "psm_jax._" not in str(signature)
    assert name.startswith("psm_jax.plotting") or not re.search(r"Any|Union", str(signature))


def test_no_source_describes_an_argument_that_its_function_lacks():
    """`documented` rewrites the list from the signature, and so would hide a stale entry."""
    stale, checked = [], 0
    for file in (ROOT / "psm_jax").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.FunctionDef):
                section = (ast.get_docstring(node) or "").partition("Args:")[2].split("\n\n")[0]
                described = set(re.findall(r"^    \**(\w+): ", section, re.MULTILINE))
                taken = {each.arg for each in ast.walk(node.args) if isinstance(each, ast.arg)}
                stale += [(file.name, node.name, name) for name in described - taken]
                checked += len(described)
    assert checked > 100 and stale == []


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name, float32):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted and not failed
