"""The search of a table for entries that spoil its products, and the screen that spares it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.hard_inputs import BLEMISHES, CODES, TABLES, blemished, table
from psm_jax._families import contrast


@pytest.fixture
def searches(monkeypatch):
    """The tables that are really searched, as opposed to traced."""
    found, search = [], contrast._second_largest

    def noted(table):
        found.append(table)
        return table

    def counted(table, *rest):
        return search(jax.pure_callback(noted, table, table, vmap_method="sequential"), *rest)

    monkeypatch.setattr(contrast, "_second_largest", counted)
    return found


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_screen_hides_no_harmful_contrast(dtype, monkeypatch):
    rng, cases = np.random.default_rng(0), []
    codes, counts = (99.0, 999.0, *CODES[:-1]), (1, 3, 30, 50, 59)
    for kind, blemish, code, count in itertools.product(TABLES, BLEMISHES, codes, counts):
        rows = rng.permutation(61)[:count]
        X, y, weights = blemished(blemish, code, rows, *table(kind, 61, 5, rng))
        if rng.random() < 0.5:
            X[:, -1] = np.isin(np.arange(61), rows)  # a flag
        weights = np.ones(61) if weights is None else weights
        cases.append((X.astype(dtype), weights.astype(dtype), rng.random() < 0.5, y.astype(dtype)))

    def contrasts():
        function = jax.jit(lambda *case: contrast.of_products(*case).in_any_units)
        return np.array([function(*case) for case in cases])

    screened = contrasts()
    monkeypatch.setattr(contrast, "_may_have_huge_entries", lambda *_: jnp.array(True))
    searched = contrasts()
    is_harmful = searched > contrast.HARMLESS[dtype]
    assert is_harmful.any()
    np.testing.assert_array_equal(screened[is_harmful], searched[is_harmful])


def test_genotypes_and_a_tall_table_in_raw_units_need_no_search(searches):
    rng = np.random.default_rng(0)
    genotypes = rng.binomial(2, rng.uniform(0.1, 0.5, 1000), (120, 1000))
    standardised = (genotypes - genotypes.mean(axis=0)) / genotypes.std(axis=0)
    function = jax.jit(lambda X, is_centred: contrast.of_products(X, None, is_centred))
    for X in standardised, 300 * rng.lognormal(0, 0.5, (1200, 100)):
        assert function(X, True) == function(X, False) == (1, 1)
    assert not searches
    standardised[0, :2] = 1e9
    assert function(standardised, True).beside_lambda > 1e12
    assert searches


@pytest.mark.parametrize("code", [1.0, 1e9])
def test_many_responses_share_the_search_for_huge_entries_and_miss_none(code, searches):
    rng = np.random.default_rng(0)
    X, responses = rng.standard_normal((60, 4)), rng.standard_normal((5, 60))
    X[0, 0], responses[3, 0] = 1e9, code
    found = jax.jit(jax.vmap(lambda y: contrast.of_products(X, None, False, y)))(responses)
    assert (found.beside_lambda > 1e12).tolist() == [False, False, False, code > 1, False]
    assert len(searches) == (1 if code == 1 else 1 + len(responses))
    alone = contrast.of_products(X, None, False, responses[3])
    np.testing.assert_allclose([each[3] for each in found], alone)
