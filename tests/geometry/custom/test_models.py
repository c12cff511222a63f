"""Decoders in JAX: Flax's and Equinox's models, files of weights, and kinks."""

import pickle
import re
from pathlib import Path

import decoder_cases as cases
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from decoder_cases import INNER, ROWS, assert_is_the_mean
from flax import linen, nnx
from flax.traverse_util import unflatten_dict
from safetensors.numpy import save_file

import georce
from georce.geometry.custom.loading import is_installed
from georce.geometry.custom.weights import read_weights
from georce.solver.geodesic.decoders import has_many_kinks

OUTER = cases.outer(20)
WEIGHTS = {"inner": INNER, "outer": OUTER}


def decode(z, weights):
    return weights["outer"] @ jax.nn.softplus(weights["inner"] @ z)


def mean_of(embedding, tol=1e-5, **options):
    space = georce.manifold("custom", embedding=embedding, **options)
    return georce.frechet_mean(ROWS, space, tol=tol)


def test_a_linen_model_takes_its_variables_as_weights():
    layers = linen.Dense(3, use_bias=False), linen.softplus, linen.Dense(20, use_bias=False)
    model = linen.Sequential(layers)
    variables = {"params": {"layers_0": {"kernel": INNER.T}, "layers_2": {"kernel": OUTER.T}}}
    assert_is_the_mean(mean_of(lambda z, held: model.apply(held, z), weights=variables), 1e-5)


def test_a_linen_model_takes_a_file_of_flattened_variables(tmp_path):
    model = linen.Sequential([linen.Dense(3, False), linen.softplus, linen.Dense(20, False)])
    flat = {"params.layers_0.kernel": INNER.T.copy(), "params.layers_2.kernel": OUTER.T.copy()}
    save_file(flat, path := tmp_path / "w.safetensors")
    with pytest.raises(georce.InputError, match=r"model\.apply"):
        mean_of(linen.Dense(20))
    result = mean_of(lambda z, held: model.apply(unflatten_dict(held, sep="."), z), weights=path)
    assert_is_the_mean(result, 1e-5)


def test_an_nnx_model_is_evaluated_without_its_dropout():
    rngs = nnx.Rngs(0)
    first, last = (nnx.Linear(3, width, use_bias=False, rngs=rngs) for width in (3, 20))
    first.kernel[...], last.kernel[...] = INNER.T, OUTER.T
    dropout = nnx.Dropout(0.5, rngs=rngs)
    model = nnx.Sequential(first, dropout, nnx.softplus, last)
    assert_is_the_mean(mean_of(model), 1e-5)
    assert_is_the_mean(mean_of(model.__call__), 1e-5)
    assert not dropout.deterministic
    with pytest.raises(georce.InputError, match=r"call model\.eval\(\) first"):
        mean_of(lambda z: model(z) + 0)
    model.eval()
    assert_is_the_mean(mean_of(lambda z: model(z) + 0), 1e-5)


def test_an_equinox_model_is_told_to_switch_its_dropout_off():
    def linear(weight):
        layer = eqx.nn.Linear(*weight.shape[::-1], use_bias=False, key=jax.random.key(0))
        return eqx.tree_at(lambda each: each.weight, layer, jnp.asarray(weight))

    layers = linear(INNER), eqx.nn.Dropout(0.5), eqx.nn.Lambda(jax.nn.softplus), linear(OUTER)
    with pytest.raises(georce.InputError, match=r"equinox\.nn\.inference_mode"):
        mean_of(eqx.nn.Sequential(layers))
    assert_is_the_mean(mean_of(eqx.nn.inference_mode(eqx.nn.Sequential(layers))), 1e-5)


def test_safetensors_are_read_and_a_cut_file_is_refused(tmp_path):
    save_file(WEIGHTS, path := tmp_path / "weights.safetensors")
    assert_is_the_mean(mean_of(decode, weights=path), 1e-5)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(georce.InputError, match=r"cannot read .*weights\.safetensors"):
        mean_of(decode, weights=path)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("w.pkl", lambda name: Path(name).write_bytes(pickle.dumps({"net": WEIGHTS}))),
        ("w.npz", lambda name: Path(name).write_bytes(pickle.dumps({"net": WEIGHTS}))),
        ("w.npy", lambda name: np.save(name, {"net": WEIGHTS})),
        ("w.npz", lambda name: np.savez(name, net=WEIGHTS)),
    ],
)
def test_pickled_weights_are_refused_with_the_lines_that_convert_them(
    name, write, tmp_path, monkeypatch
):
    def nested(z, weights):
        return decode(z, {key.removeprefix("net."): each for key, each in weights.items()})

    monkeypatch.chdir(tmp_path)
    write(name)
    original = Path(name).read_bytes()
    with pytest.raises(georce.InputError, match="is pickled") as refusal:
        mean_of(nested, weights=name)
    exec("\n".join(re.findall(r"^  (.*)", message := str(refusal.value), re.M)), {})
    converted = re.search(r"give (\S+) instead", message)[1]
    assert_is_the_mean(mean_of(nested, weights=converted), 1e-5)
    assert Path(name).read_bytes() == original


@pytest.mark.parametrize(
    "activation",
    [
        lambda a: jax.nn.leaky_relu(a, cases.SLOPE),
        lambda a: jax.nn.relu(a) - cases.SLOPE * jax.nn.relu(-a),
        lambda a: ((1 + cases.SLOPE) * a + (1 - cases.SLOPE) * abs(a)) / 2,
    ],
    ids=["where", "relu", "abs"],
)
def test_kinks_converge_at_a_loose_tolerance(activation):
    assert_is_the_mean(mean_of(lambda z: OUTER @ activation(INNER @ z), 1e-2), 1e-2, cases.leaky)


def test_many_kinks_converge_at_a_loose_tolerance():
    def decoder(z):
        return jax.nn.leaky_relu(np.tile(INNER, (4, 1)) @ z, cases.SLOPE) / 2

    assert has_many_kinks(georce.manifold("custom", embedding=decoder).bind((3,)))
    assert_is_the_mean(mean_of(decoder, 5e-2), 5e-2, cases.leaky)


@pytest.mark.parametrize("dtype", [">f4", jnp.bfloat16])
def test_weights_are_read_in_any_byte_order_and_in_bfloat16(dtype, tmp_path):
    np.savez(path := tmp_path / "w.npz", w=np.array([1.5, -2], dtype))
    np.testing.assert_array_equal(read_weights(path)["w"], np.float32([1.5, -2]), strict=True)


def test_a_library_is_known_wherever_it_was_installed(tmp_path):
    for name in ("dist-packages/torch", "target/flax", "target/flax-0.12.dist-info", "target/mine"):
        (tmp_path / name).mkdir(parents=True)
    found = [
        is_installed(str(tmp_path / name / "nn.py"))
        for name in ("dist-packages/torch", "target/flax", "target/mine")
    ]
    assert found == [True, True, False]
