"""The examples run, and their answers agree with oracles that share no code with georce."""

import importlib
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.image import imread
from PIL import Image
from run_support import angles_from, unit
from scipy.optimize import minimize

import georce

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Imports an example as its script would be, in an empty current folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


def record(monkeypatch, module, name):
    """The (arguments, result) of each call that `module` makes to its function `name`."""
    calls, function = [], getattr(module, name)

    def recording(*arguments, **options):
        calls.append((arguments, function(*arguments, **options)))
        return calls[-1][1]

    monkeypatch.setattr(module, name, recording)
    return calls


def sphere_mean(latlon, weights):
    """Karcher's iteration with the sphere's closed-form logarithm, from the centroid."""
    points, shares = unit(latlon), weights / weights.sum()
    centre = shares @ points
    for _ in range(1000):
        centre /= np.linalg.norm(centre)
        heights = points @ centre
        sideways = points - np.outer(heights, centre)
        angles = np.arctan2(np.linalg.norm(sideways, axis=1), heights)
        step = (shares / np.sinc(angles / np.pi)) @ sideways
        if np.linalg.norm(step) < 1e-13:
            x, y, z = centre
            return np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]), shares @ angles**2
        centre += step
    raise AssertionError("the oracle did not converge")


def test_the_world_and_every_country_match_the_closed_form(example, monkeypatch, capsys):
    world = example("world")
    calls = record(monkeypatch, world, "centres")
    world.main([])
    (((places,), (everyone, countries)),) = calls
    points = np.column_stack([places["latitude"], places["longitude"]])
    people = np.asarray(places["population"], float)
    names, codes = np.unique(np.asarray(places["country"], str), return_inverse=True)

    assert everyone.n_points == len(points) > 200_000
    assert sorted(group.label for group in countries.groups) == names.tolist()
    assert sum(group.n_points == 1 for group in countries.groups) >= 5
    cases = [(each, codes == names.searchsorted(each.label)) for each in countries.groups]
    for found, rows in [(everyone, slice(None)), *cases]:
        mean, variance = sphere_mean(points[rows], people[rows])
        assert found.status == "converged", found
        assert found.n_points == len(people[rows])
        # A single place has no spread, and is matched to rounding: 0.06 mm.
        assert angles_from(mean, found.mean) <= 1e-6 * variance**0.5 + 1e-11, found
        assert found.variance == pytest.approx(variance, rel=1e-6, abs=1e-22), found

    assert f"{everyone.mean[0]:.4f}" in capsys.readouterr().out
    assert imread("world.png").std() > 0.05


def polygon_mean(surface, points, weights, segments):
    """The mean and the variance, from the least energy of polygons on the surface."""
    shares, times = weights / weights.sum(), np.linspace(0, 1, segments + 1)[1:-1, None, None]

    def energy(unknowns):
        mean, inner = unknowns[:2], unknowns[2:].reshape(-1, *points.shape)
        corners = np.concatenate([[points], inner, [np.broadcast_to(mean, points.shape)]])
        heights, slopes = surface(corners)
        sides = np.diff(np.dstack([corners, heights]), axis=0)
        pull = -2 * np.diff(sides, axis=0, append=0) * shares[:, None] * segments
        gradient = pull[..., :2] + pull[..., 2:] * slopes[1:]
        total = segments * (sides**2).sum(axis=(0, 2)) @ shares
        return total, np.r_[gradient[-1].sum(axis=0), gradient[:-1].ravel()]

    mean = shares @ points
    start = np.r_[mean, (points + times * (mean - points)).ravel()]
    limits = {"ftol": 1e-16, "gtol": 1e-10, "maxiter": 20_000, "maxfun": 40_000}
    found = minimize(energy, start, jac=True, method="L-BFGS-B", options=limits)
    return np.r_[found.x[:2], found.fun]


def test_the_hill_matches_shortest_polygons(example):
    hill = example("hill")

    def surface(x):
        height = hill.HEIGHT * np.exp(-(x**2).sum(axis=-1) / (2 * hill.WIDTH**2))
        return height, -x * height[..., None] / hill.WIDTH**2

    table = np.loadtxt(EXAMPLES / "villages.csv", delimiter=",", skiprows=1)
    coarse, fine = (polygon_mean(surface, table[:, :2], table[:, 2], n) for n in (40, 80))
    calm = {"manifold.wind": None, "output.dir": "run", "tracking.enabled": False}
    result = georce.run(EXAMPLES / "hill.yaml", calm)
    assert result.status == "converged"
    # A polygon's error falls with the square of its sides.
    assert [*result.mean, result.variance] == pytest.approx((4 * fine - coarse) / 3, abs=1e-5)
    assert "The plane of the data" in Path("run/report.html").read_text()


def test_the_vae_learns_once_and_its_geodesics_lead_to_the_mean(example, monkeypatch, tmp_path):
    vae = example("vae")
    monkeypatch.setenv("GEORCE_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(vae, "DRAWN_STEPS", 65)
    trainings, journeys = record(monkeypatch, vae, "train"), record(monkeypatch, vae, "journey")
    vae.main(["--digits", "4", "--steps", "300", "--tol", "1e-2"])
    (((images, _), weights),) = trainings
    (((latents, *_), (result, frames, lengths)),) = journeys

    assert vae.trained_weights(images, 300).keys() == weights.keys() and len(trainings) == 1
    redrawn = vae.decode(vae.encode(images, weights), weights)
    assert np.mean((redrawn - images) ** 2) < 0.7 * images.var(axis=0).mean()

    assert result.status == "converged"
    assert frames[:, 0] == pytest.approx(np.asarray(redrawn[:4]), abs=1e-4)
    assert frames[:, -1] - vae.decode(result.mean, weights) == pytest.approx(0, abs=1e-4)
    assert np.mean(lengths**2) == pytest.approx(result.variance, rel=0.02)

    def length(frames):
        return np.linalg.norm(np.diff(frames, axis=1), axis=2).sum(axis=1)

    times = np.linspace(0, 1, 65)[:, None]
    straight = vae.decode(latents[:, None] * (1 - times) + result.mean * times, weights)
    assert lengths == pytest.approx(length(frames), rel=0.01)
    assert length(frames).sum() < length(straight).sum()
    assert imread("vae.png").std() > 0.05


def test_covariances_are_told_apart_better_on_the_manifold(example):
    scores = example("covariances").main()
    assert min(scores["nearest Fréchet mean"], scores["tangent features"]) > 0.9
    assert scores["nearest arithmetic mean"] < 0.7


def test_the_vae_takes_a_folder_of_images_of_any_size_and_kind(example, tmp_path):
    vae = example("vae")
    wide = np.zeros((30, 90, 3), np.uint8)
    wide[:, 20:70, 0] = 255
    Image.fromarray(wide).save("a.png")
    Image.new("L", (100, 120), 51).save("b.JPG")
    Path("notes.txt").touch()
    images = vae.load_folder(tmp_path)
    assert images.reshape(2, -1, 3).mean(axis=1) == pytest.approx(
        np.array([[1, 0, 0], [0.2] * 3]), abs=1e-4
    )  # float32 sums

    weights = vae.initial_weights(vae.architecture_for(images), np.random.default_rng(0))
    latents = jax.eval_shape(vae.encode, images, weights)
    assert latents.shape == (2, 32)
    assert jax.eval_shape(vae.decode, latents, weights).shape == images.shape

    Path("c.png").write_text("no image")
    with pytest.raises(SystemExit, match=r"c\.png is not a readable image"):
        vae.load_folder(tmp_path)


@pytest.mark.parametrize("stride", [1, 2, 4])
def test_the_vaes_transposed_convolution_is_jaxs(example, stride):
    rng = np.random.default_rng(0)
    x, kernel = rng.normal(size=(2, 3, 3, 5)), rng.normal(size=(4, 4, 5, 2))
    found = jax.jit(example("vae").transposed_convolution, static_argnums=2)(x, kernel, stride)
    expected = jax.lax.conv_transpose(x, kernel, (stride, stride), "SAME")
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_pytorch_vae_has_no_more_variance_than_straight_lines_give(example, monkeypatch):
    import torch

    vae = example("torch_vae")
    models, means = record(monkeypatch, vae, "trained"), record(monkeypatch, georce, "frechet_mean")
    vae.main(["--steps", "100", "--images", "3"])
    (((latents, _), result),), decoder = means, models[0][1].decoder
    with torch.no_grad():
        ends = torch.tensor(result.mean, dtype=torch.float32)
        lines = decoder(latents + torch.linspace(0, 1, 200)[:, None, None] * (ends - latents))
    chords, lengths = (lines[-1] - lines[0]).norm(dim=1), lines.diff(dim=0).norm(dim=2).sum(dim=0)
    assert result.status == "converged"
    assert chords.square().mean() < result.variance < lengths.square().mean()
    assert imread("torch_vae.png").shape[:2] == (3 * 28, 10 * 28)
