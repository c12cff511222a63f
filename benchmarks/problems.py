"""The benchmarks' manifolds and data, by name: `sphere-10`, `torus+wind`, `covariances-8`.

The paper's recipes are followed as in the inputs published with it, where its text differs: the
sphere's centre runs from 0 to −0.5 and serves the ellipsoid too, H² has variance 0.5, and the
Fisher–Rao families have half-normal noise of scale 0.1 (Pareto 0.5), which keeps scales positive.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import georce
from benchmarks import metrics, oracles

Generator = np.random.Generator
Recipe = Callable[[Generator, int], np.ndarray]

# The RMS angle of directions from their centre, in radians, is about this.
DIRECTION_SPREAD = 0.7
# Sources' powers fall over this many decades, as in EEG, and vary between trials by this many nats.
POWER_DECADES, POWER_SCATTER = 5, 0.5
# The paper's CelebA decoder maps 32 numbers to 64 × 64 × 3. Its hidden layers are our choice.
CELEBA_LAYERS = (32, 128, 512, 12_288)


@dataclass(frozen=True)
class Problem:
    name: str
    parameters: dict[str, Any]  # of `georce.manifold`
    recipe: Recipe
    metric: metrics.Metric | None = None
    oracle: oracles.Oracle | None = None

    @cached_property
    def space(self) -> Any:
        return georce.manifold(**self.parameters)

    def draw(self, n: int) -> np.ndarray:
        return self.recipe(np.random.default_rng(0), n)


def problem(name: str) -> Problem:
    if name.endswith("+wind"):
        calm = problem(name.removesuffix("+wind"))
        parameters = calm.parameters | {"wind": {"field": "paper", "speed": metrics.SPEED}}
        return Problem(name, parameters, calm.recipe, metrics.with_wind(calm.metric))
    kind, _, size = name.partition("-")
    match kind:
        case "directions":
            recipe = partial(_directions, int(size))
            return Problem(name, {"name": "sphere"}, recipe, oracle=oracles.SPHERE)
        case "covariances":
            recipe = partial(_covariances, int(size))
            return Problem(name, {"name": "spd"}, recipe, oracle=oracles.SPD)
        case "ill_conditioned":
            recipe = partial(_ill_conditioned, int(size))
            return Problem(name, {"name": "spd"}, recipe, oracle=oracles.SPD)
        case "custom_paraboloid":
            parameters = {"name": "custom", "embedding": metrics.paraboloid}
            return replace(problem("paraboloid"), name=name, parameters=parameters)
        case "mnist":
            return _mnist()
        case "celeba_shape":
            return _celeba_shape()
    coords = {"sphere": "stereographic", "ellipsoid": "stereographic", "hyperbolic": "polar"}
    recipe = _normal(np.linspace(0, -0.5, int(size)), 1) if size else RECIPES[kind]
    oracle = {"sphere": oracles.STEREOGRAPHIC, "fisher_gaussian": oracles.GAUSSIAN}.get(kind)
    parameters = {"name": kind, "coords": coords.get(kind)}
    return Problem(name, parameters, recipe, metrics.METRICS[kind], oracle)


def _normal(centre: Any, variance: float) -> Recipe:
    return lambda rng, n: rng.normal(centre, np.sqrt(variance), (n, len(centre)))


def _two_clusters(first: tuple[float, float], scale: float) -> Recipe:
    def draw(rng: Generator, n: int) -> np.ndarray:
        corners = np.repeat([first, (1, 1)], [n // 2, n - n // 2], axis=0)
        return corners + scale * np.abs(rng.normal(size=(n, 2)))

    return draw


RECIPES = {
    "torus": _normal((0, 0), 1),
    "hyperbolic": _normal((0, 0), 0.5),
    "paraboloid": _normal((1, 1), 0.1),
    "hyperbolic_paraboloid": _normal((1, 1), 0.1),
    "fisher_gaussian": _two_clusters((-1, 0.5), 0.1),
    "fisher_cauchy": _two_clusters((-1, 0.5), 0.1),
    "fisher_frechet": _two_clusters((0.5, 0.5), 0.1),
    "fisher_pareto": _two_clusters((0.5, 0.5), 0.5),
}


def _directions(dim: int, rng: Generator, n: int) -> np.ndarray:
    """Unit vectors of dim + 1 numbers."""
    points = rng.normal((dim + 1) ** -0.5, DIRECTION_SPREAD / np.sqrt(dim), (n, dim + 1))
    points /= np.sqrt(np.einsum("ij,ij->i", points, points))[:, None]
    return points


def _covariances(side: int, rng: Generator, n: int) -> np.ndarray:
    """Sample covariances of mixed channels, each from three times as many samples as channels."""
    mixing = np.eye(side) + rng.normal(size=(side, side)) / (2 * np.sqrt(side))
    points = np.empty((n, side, side))
    for block in np.array_split(points, side):
        signals = mixing @ rng.normal(size=(len(block), side, 3 * side))
        block[:] = signals @ signals.swapaxes(1, 2) / (3 * side)
    return points


def _ill_conditioned(side: int, rng: Generator, n: int) -> np.ndarray:
    """Covariances of mixed sources of very unequal power, from twice as many samples as sources."""
    rotation = np.linalg.qr(rng.normal(size=(side, side)))[0]
    powers = np.logspace(0, -POWER_DECADES, side) * rng.lognormal(0, POWER_SCATTER, (n, side))
    signals = rotation @ (np.sqrt(powers)[:, :, None] * rng.normal(size=(n, side, 2 * side)))
    return signals @ signals.swapaxes(1, 2) / (2 * side)


def _mnist() -> Problem:
    from examples import vae

    images, _ = vae.load_digits()
    weights = vae.trained_weights(images)
    decoder = {key: values for key, values in weights.items() if key.startswith("decoder")}
    return Problem(
        "mnist",
        {"name": "custom", "embedding": vae.decode, "weights": decoder},
        lambda rng, n: np.asarray(vae.encode(rng.permutation(images)[:n], weights), float),
        metrics.from_embedding(partial(vae.decode, weights=decoder)),
    )


def _layers(z: Array, weights: dict[str, Array]) -> Array:
    for layer in sorted(weights):
        z = jnp.tanh(z @ weights[layer])
    return z


def _celeba_shape() -> Problem:
    """A decoder with random weights: it has the paper's size, and has learned nothing."""
    rng = np.random.default_rng(0)
    weights = {
        f"layer_{number}": rng.normal(0, shape[0] ** -0.5, shape).astype(np.float32)
        for number, shape in enumerate(pairwise(CELEBA_LAYERS))
    }
    return Problem(
        "celeba_shape",
        {"name": "custom", "embedding": _layers, "weights": weights},
        _normal(np.zeros(CELEBA_LAYERS[0]), 1),
        metrics.from_embedding(partial(_layers, weights=weights)),
    )


def _transposed_convolutions(z: Array, weights: dict[str, Array]) -> Array:
    """Each has size and stride 2, so a pixel becomes four. GELU follows all but the last."""
    image = z[None, None]
    for number, layer in enumerate(sorted(weights), start=1):
        image = jnp.einsum("hwi,aboi->hawbo", image, weights[layer][::-1, ::-1])
        image = image.reshape(2 * image.shape[0], 2 * image.shape[2], -1)
        image = jax.nn.gelu(image) if number < len(weights) else image
    return image.ravel()


def svhn(path: str) -> tuple[Any, np.ndarray]:
    """The latent space of the SVHN decoder that was published with the paper, and its latents."""
    weights = dict(np.load(path))
    latents = weights.pop("latents").astype(float)
    return georce.manifold("custom", embedding=_transposed_convolutions, weights=weights), latents


def svhn_in_pytorch(path: str) -> tuple[Any, np.ndarray]:
    """The same, with the decoder as a module in float32."""
    import torch
    from torch import nn

    arrays, layers = np.load(path), [nn.Unflatten(1, (32, 1, 1))]
    for kernel in (arrays[f"w{number}"] for number in range(5)):
        layer = nn.ConvTranspose2d(kernel.shape[3], kernel.shape[2], 2, stride=2, bias=False)
        layer.weight.data = torch.tensor(kernel[::-1, ::-1].transpose(3, 2, 0, 1).copy())
        layers += [layer, nn.GELU("tanh")]
    space = georce.manifold("custom", embedding=nn.Sequential(*layers[:-1]))
    return space, arrays["latents"].astype(float)
