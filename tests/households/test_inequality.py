"""Measures of inequality, against their definitions."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxdsge as jd


@given(st.integers(0, 10_000))
def test_weights_count_as_repeated_people(seed):
    rng = np.random.default_rng(seed)
    x, counts = rng.integers(-1, 9, 12) + 0.5, rng.multinomial(40, np.full(12, 1 / 12))
    people = np.sort(np.repeat(x, counts))
    gini = np.abs(people[:, None] - people).mean() / (2 * people.mean())
    np.testing.assert_allclose(jd.gini(x.reshape(3, 4), counts.reshape(3, 4)), gini)
    shares = people / people.sum()
    np.testing.assert_allclose(
        jd.lorenz(x, counts, np.arange(1, 41) / 40), shares.cumsum(), 0, 1e-12
    )
    np.testing.assert_allclose(jd.quantile_shares(x, counts), shares.reshape(5, 8).sum(1), 0, 1e-12)
    top = jd.quantile_shares(x, counts, [0.5, 0.9])[-1]
    np.testing.assert_allclose(top, shares[-4:].sum())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1.0, 2.0], [1.0]), "one shape"),
        (([1.0, 2.0], [1.0, -1.0]), "cannot be negative"),
        (([-1.0, 1.0],), "positive total"),
        (([1.0, 2.0], None, [0.9, 0.5]), "increasing shares"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(jd.ModelError, match=words):
        jd.quantile_shares(*arguments)


def test_a_plot_of_lorenz_curves():
    (panel,) = jd.plot_lorenz({"$wealth^": [0.0, 1.0]}).axes
    panel.figure.canvas.draw()
    np.testing.assert_allclose(panel.lines[1].get_ydata()[[50, 75, 100]], [0, 0.5, 1], atol=1e-12)
    assert panel.get_legend().get_texts()[0].get_text() == "$wealth^ (Gini 0.500)"
