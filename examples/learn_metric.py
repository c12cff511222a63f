"""Learn a metric by gradient descent through the mean.

    python examples/learn_metric.py

Groups of walkers meet at their Fréchet mean on a landscape with one hill. From where they started
and where they met, this finds the hill's place and height.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import georce

GROUPS, WALKERS, STEPS = 12, 4, 100
TRUE_HILL = {"place": jnp.array([0.4, -0.3]), "height": jnp.array(0.7)}


def landscape(x: jax.Array, hill: dict[str, jax.Array]) -> jax.Array:
    return jnp.append(x, hill["height"] * jnp.exp(-((x - hill["place"]) ** 2).sum() / 2))


def meetings(hill: dict[str, jax.Array], walkers: np.ndarray) -> tuple[jax.Array, jax.Array]:
    space = georce.manifold("custom", embedding=landscape, weights=hill)
    found = georce.batch_mean(walkers, space, tol=1e-4)
    return found.mean, found.converged


def loss(hill: dict[str, jax.Array], walkers: np.ndarray, seen: jax.Array) -> jax.Array:
    means, converged = meetings(hill, walkers)
    return (jnp.where(converged[:, None], means - seen, 0) ** 2).sum()


def main() -> dict[str, jax.Array]:
    walkers = np.random.default_rng(0).normal(size=(GROUPS, WALKERS, 2))
    seen, converged = meetings(TRUE_HILL, walkers)
    assert converged.all()

    hill = {"place": jnp.zeros(2), "height": jnp.array(0.3)}
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))
    state = optimiser.init(hill)
    for step in range(STEPS + 1):
        value, gradient = jax.value_and_grad(loss)(hill, walkers, seen)
        if step % 25 == 0:
            (x, y), height = hill["place"], hill["height"]
            print(f"step {step:3}  loss {value:.1e}  place ({x:.3f}, {y:.3f})  height {height:.3f}")
        updates, state = optimiser.update(gradient, state)
        hill = optax.apply_updates(hill, updates)
    return hill


if __name__ == "__main__":
    main()
