"""A PyTorch module is a decoder as it stands, or is refused with the reason."""

import pickle
import re
from pathlib import Path

import cloudpickle
import decoder_cases as cases
import numpy as np
import pytest
import torch
from decoder_cases import ROWS, assert_is_the_mean, images, torch_decoder
from torch import nn

import georce
from georce.geometry.backend import device
from georce.geometry.custom.pytorch.module import Module

FOREIGN = nn.Linear(3, 3).double()


class Step(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def space_of(embedding, **options):
    return georce.manifold("custom", embedding=embedding, **options)


def mean_of(embedding, tol=1e-5, **options):
    return georce.frechet_mean(ROWS, space_of(embedding, **options), tol=tol)


def test_a_module_in_training_mode_is_evaluated_and_left_as_it_was():
    model = torch_decoder(nn.Dropout(0.5), nn.BatchNorm1d(3, eps=1e-12)).train()
    before, seed = {k: v.clone() for k, v in model.state_dict().items()}, torch.get_rng_state()
    with torch.no_grad():
        assert_is_the_mean(mean_of(model), 1e-5)
    assert model.training and torch.equal(torch.get_rng_state(), seed)
    assert all(each.requires_grad and each.grad is None for each in model.parameters())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_a_large_network_runs_in_float32_and_still_meets_a_tight_tolerance(monkeypatch):
    space, seen, along = space_of(torch_decoder(width=12_000)), set(), Module.along
    monkeypatch.setattr(Module, "along", lambda *given: seen.add(given[1].dtype) or along(*given))
    assert_is_the_mean(georce.frechet_mean(ROWS, space, tol=1e-2), 1e-2)
    assert torch.float32 in seen
    assert_is_the_mean(georce.frechet_mean(ROWS, space, tol=1e-6), 1e-6)


def test_tensors_are_points_for_distances_geodesics_and_principal_geodesics():
    space, points = space_of(torch_decoder()), torch.tensor(ROWS, requires_grad=True)
    flat = images(ROWS)
    lengths = georce.distance(space, points[0], points[1:])
    np.testing.assert_allclose(lengths, np.linalg.norm(flat[1:] - flat[0], axis=1), rtol=1e-5)
    path = georce.geodesic(space, points[0], points[1], times=5)
    np.testing.assert_allclose(images(path), np.linspace(flat[0], flat[1], 5), atol=1e-4)
    velocity = georce.log(space, points[0], points[1])
    np.testing.assert_allclose(images(georce.exp(space, points[0], velocity)), flat[1], atol=1e-4)
    analysis = georce.pga(points, space, n_components=2, tol=1e-5)
    variances = np.linalg.eigvalsh(np.cov(flat.T, bias=True))[:0:-1]
    np.testing.assert_allclose(analysis.variances, variances, rtol=1e-3)
    np.testing.assert_allclose(analysis.at(torch.zeros(1, requires_grad=True)), analysis.mean)


def test_tensors_are_weights_and_the_rows_of_estimators():
    points, weights = torch.tensor(ROWS, requires_grad=True), torch.arange(1.0, 10).requires_grad_()
    mean = georce.frechet_mean(points, "euclidean", weights, init=points[0]).mean
    np.testing.assert_allclose(mean, np.average(ROWS, 0, np.arange(1, 10)), rtol=1e-6)
    tangents = georce.TangentSpace("euclidean").fit(points, sample_weight=weights)
    np.testing.assert_allclose(tangents.transform(points), ROWS - mean, atol=1e-6)
    np.testing.assert_allclose(tangents.inverse_transform(points), ROWS + mean, atol=1e-6)


def test_a_method_is_a_decoder():
    class Autoencoder(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = torch_decoder()

        def decode(self, z):
            return self.layers(z).reshape(-1, 4, 5)

    assert_is_the_mean(mean_of(Autoencoder().decode), 1e-5)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_is_a_decoder():
    assert_is_the_mean(mean_of(torch.jit.script(torch_decoder())), 1e-5)


@pytest.mark.parametrize(
    "layers",
    [
        [nn.LayerNorm(16), nn.SiLU(inplace=True)],
        [nn.Unflatten(1, (4, 2, 2)), nn.InstanceNorm2d(4)],
        [nn.Unflatten(1, (4, 2, 2)), nn.GroupNorm(2, 4)],
    ],
    ids=["layer", "instance", "group"],
)
def test_normalising_layers_have_the_derivatives_that_differences_show(layers):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 16), *layers).double()
    x, u, v = np.random.default_rng(0).normal(size=(3, 3, 5))

    def energy(at):
        ahead, behind = (model(torch.tensor((at + way * u).T)) for way in (1e-4, -1e-4))
        return ((ahead - behind) / 2e-4).square().flatten(1).sum(1).detach().numpy()

    values, force, _ = space_of(model).bind((3,)).derivatives(x, x, u)
    np.testing.assert_allclose(values, energy(x), rtol=1e-5)
    slopes = (energy(x + 1e-4 * v) - energy(x - 1e-4 * v)) / 2e-4
    np.testing.assert_allclose((force * v).sum(axis=0), slopes, rtol=1e-4)


def test_a_large_lstm_stays_in_float64_where_float32_has_no_derivative():
    torch.manual_seed(0)
    layers = nn.Unflatten(1, (1, 3)), nn.LSTM(3, 128, batch_first=True), Step(lambda both: both[0])
    assert mean_of(nn.Sequential(*layers), 1e-2).status == "converged"


def with_weight_norm(model):
    nn.utils.parametrizations.weight_norm(model[0])
    return model


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("changed", [torch.jit.script, with_weight_norm])
def test_a_module_that_pytorch_cannot_pickle_still_reaches_a_worker(changed):
    model, z = changed(torch_decoder()), torch.tensor(ROWS)
    received = pickle.loads(cloudpickle.dumps(Module("decoder", model, None)))
    torch.testing.assert_close(received(z), model(z))


def test_kinks_converge_at_a_loose_tolerance():
    """With each unit four times, since a few kinks get a longer search than a network does."""
    copies, activation = Step(lambda x: x.repeat(1, 4) / 2), nn.LeakyReLU(cases.SLOPE, inplace=True)
    model = torch_decoder(copies, activation=activation)[:-1]
    assert_is_the_mean(mean_of(model, 2e-2), 2e-2, cases.leaky)


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (Step(lambda x: x + torch.randn_like(x)), "other outputs each time"),
        (nn.BatchNorm1d(3, track_running_stats=False), "track_running_stats=True"),
        (Step(lambda x: x.float()), "must not fix a dtype"),
        (Step(lambda x: x.detach()), "does not match its values"),
        (Step(lambda x: x + x.detach() / 100), "does not match its values"),
        (Step(lambda x: x + torch.no_grad()(torch.tanh)(x)), "Remove any torch.no_grad"),
        (Step(lambda x: FOREIGN(x)), "Linear that its copy does not own"),
        (nn.Linear(5, 3), r"failed on a batch of shape \(3, 3\)"),
    ],
)
def test_a_module_that_is_no_smooth_function_of_a_point_is_refused(step, cause):
    with pytest.raises(georce.InputError, match=cause):
        mean_of(torch_decoder(step))


def test_a_module_with_several_outputs_is_refused():
    with pytest.raises(georce.InputError, match="returned a tuple"):
        mean_of(Step(lambda x: (x, x)))


def test_what_needs_jax_says_so():
    space = space_of(model := torch_decoder())
    windy = {"wind": {"field": "paper", "speed": 9}}
    for call in (
        lambda: georce.batch_mean(ROWS[None], space),
        lambda: georce.frechet_mean(ROWS, space, method="paper"),
        lambda: georce.frechet_mean(ROWS, space_of(model, **windy)),
        lambda: georce.frechet_mean(ROWS, georce.manifold("custom", metric=model)),
    ):
        with pytest.raises(georce.InputError, match="written with JAX"):
            call()


@pytest.mark.parametrize(
    ("saved", "is_archive"),
    [
        (nn.Module.state_dict, True),
        (nn.Module.state_dict, False),
        (lambda model: {"epoch": 3, "model_state_dict": model.state_dict()}, True),
        (lambda model: model, True),
    ],
    ids=["state", "legacy", "checkpoint", "module"],
)
def test_pickled_weights_are_refused_with_the_lines_that_convert_them(
    saved, is_archive, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(cases.TORCH_FILE)
    torch.save(saved(torch_decoder()), "w.pt", _use_new_zipfile_serialization=is_archive)
    with pytest.raises(georce.InputError, match="is pickled") as refusal:
        mean_of("model.py:decoder", weights="w.pt")
    exec("\n".join(re.findall(r"^  (.*)", str(refusal.value), re.M)), {})
    assert_is_the_mean(mean_of("model.py:decoder", weights="w.safetensors"), 1e-5)


def test_weights_of_another_module_are_refused():
    with pytest.raises(georce.InputError, match=r"not a state_dict.*size mismatch"):
        mean_of(torch_decoder(), weights=torch_decoder(width=7).state_dict())


@pytest.mark.parametrize("has_cuda", [True, False])
def test_a_worker_uses_the_device_that_it_was_given(has_cuda, monkeypatch):
    sent = pickle.dumps(Module("decoder", torch_decoder(), None))
    assert pickle.loads(sent).place == "cpu"
    monkeypatch.setattr(device, "is_cpu", lambda: False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: has_cuda)
    if has_cuda:
        assert pickle.loads(sent).place == "cuda"
    else:
        with pytest.raises(georce.InputError, match="CUDA build"):
            _ = pickle.loads(sent).place
