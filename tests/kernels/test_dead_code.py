"""Work that is taken out of a function, against the function as it was."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdsge.kernels._dead_code import hoisted


@jax.jit
def utility(hours, capital):
    least, _ = jnp.split(jnp.sort(capital), 2)
    return {"value": jnp.log(jnp.exp(least[0]) * hours), "fixed": least}, jnp.cos(hours)


def test_a_hoisted_function_repeats_only_what_its_argument_moves():
    def curvature(capital):
        function = hoisted(lambda hours: utility(hours, capital)[0], jnp.zeros(()))
        left = {step.primitive.name for step in jax.make_jaxpr(function)(0.5).eqns}
        assert "log" in left and left.isdisjoint({"exp", "sort", "cos", "jit"})
        return function(0.5), jax.hessian(lambda hours: function(hours)["value"])(0.5)

    found, second = jax.jit(jax.vmap(curvature))(jnp.array([[3.0, 1.0], [2.0, 4.0]]))
    np.testing.assert_allclose(found["value"], np.array([1, 2]) + np.log(0.5))
    np.testing.assert_array_equal(found["fixed"], [[1], [2]])
    np.testing.assert_allclose(second, -4)
