"""What this machine can do at best, as a yardstick for the other benchmarks."""

import jax
import jax.numpy as jnp
from timing import measure

import jaxdsge  # noqa: F401  (turns on float64)

PASSES = 20


def scaled(x):
    return jax.lax.fori_loop(0, PASSES, lambda _, x: x * 1.01, x)


def main():
    x, matrix = jnp.ones(2**25), jnp.ones((2048, 2048))
    in_place, held = jax.jit(scaled, donate_argnums=0), [x + 0]

    def overwrite():
        held[0] = in_place(held[0])
        return held

    fresh = jax.jit(lambda x: x + 1)
    fresh_time = measure(lambda: fresh(x)).warm
    stream = 2 * PASSES * x.nbytes / measure(overwrite).warm
    print(f"Memory, read and written in place: {stream / 1e9:.1f} GB/s")
    print(f"Memory, written for the first time: {x.nbytes / fresh_time / 1e9:.1f} GB/s")
    flops = 2 * len(matrix) ** 3 / measure(lambda: matrix @ matrix).warm
    print(f"Arithmetic, in a float64 matrix product: {flops / 1e9:.0f} GFLOP/s")


if __name__ == "__main__":
    main()
