"""The estimators, against scikit-learn's checks, pyRiemann and scikit-learn's own k-means."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyriemann
import pytest
from sklearn import cluster, decomposition
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from use_cases import CLOSED_FORMS, covariances, noise

import georce

LABELS = np.array(list("bac"))[np.arange(60) % 3]
MATRICES = covariances(60, 5)
MATRICES[:, 0, 0] *= 1 + 4 * (np.arange(60) % 3) ** 2
WEIGHTS = 1 + np.arange(60) % 4


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        georce.TangentSpace("euclidean", 1),
        georce.NearestMean("euclidean"),
        georce.KMeans("euclidean", 3, 0),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_scikit_learns_checks_pass(estimator):
    check_estimator(estimator)


def test_tangent_features_are_pyriemanns():
    theirs = pyriemann.tangentspace.TangentSpace().fit(MATRICES, sample_weight=WEIGHTS)
    ours = georce.TangentSpace("spd", tol=1e-9).fit(MATRICES, sample_weight=WEIGHTS)
    np.testing.assert_allclose(ours.transform(MATRICES), theirs.transform(MATRICES), atol=1e-6)


def test_nearest_mean_is_pyriemanns():
    theirs = pyriemann.classification.MDM().fit(MATRICES, LABELS, WEIGHTS)
    ours = georce.NearestMean("spd", tol=1e-9).fit(MATRICES, LABELS, WEIGHTS)
    assert (ours.predict(MATRICES) == theirs.predict(MATRICES)).all()
    np.testing.assert_allclose(ours.transform(MATRICES), theirs.transform(MATRICES), rtol=1e-6)
    np.testing.assert_allclose(ours.predict_proba(MATRICES), theirs.predict_proba(MATRICES), 1e-5)


def test_more_than_ten_classes_keep_their_own_means():
    points = np.arange(24.0)[:, None] // 2
    fitted = georce.NearestMean("euclidean").fit(points, np.arange(24) // 2)
    np.testing.assert_allclose(fitted.means_[:, 0], np.arange(12), atol=1e-12)


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_features_are_orthonormal_logarithms_and_can_be_undone(case):
    space, draw = CLOSED_FORMS[case]
    points, fitted = draw(9, 1.0), georce.TangentSpace(space)
    features = fitted.fit_transform(points)
    distances = georce.distance(space, fitted.mean_, points)
    np.testing.assert_allclose(np.linalg.norm(features, axis=1), distances, rtol=1e-9)
    assert np.linalg.norm(features.mean(axis=0)) < 2e-6 * distances.max()
    assert georce.distance(space, fitted.inverse_transform(features), points).max() < 1e-7


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_k_means_rests_on_every_closed_form_and_stays_there(case):
    space, draw = CLOSED_FORMS[case]
    points = draw(14, 0.5)
    found = georce.KMeans(space, 2, 0).fit(points)
    means = georce.NearestMean(space).fit(points, found.labels_)
    assert georce.distance(space, means.means_, found.cluster_centers_).max() < 1e-5
    assert (means.predict(points) == found.labels_).all()
    again = georce.KMeans(space, 2, init=found.cluster_centers_[::-1]).fit(points)
    assert (again.labels_ == 1 - found.labels_).all()


def test_scores_in_flat_space_are_those_of_pca():
    points = noise(50, 4) * [3, 2, 1, 0.5]
    ours, theirs = georce.TangentSpace("euclidean", 2).fit(points), decomposition.PCA(2).fit(points)
    np.testing.assert_allclose(ours.transform(points), theirs.transform(points), atol=1e-6)
    np.testing.assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_)


def test_k_means_in_flat_space_ends_where_lloyds_algorithm_rests():
    points, weights = noise(600, 2), 1 + np.arange(600) % 4
    ours = georce.KMeans("euclidean", 7, 0, tol=1e-9).fit(points, sample_weight=weights)
    theirs = cluster.KMeans(7, init=ours.cluster_centers_, tol=0).fit(points, sample_weight=weights)
    np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_, atol=1e-8)
    assert (ours.labels_ == theirs.labels_).all()
    assert ours.inertia_ == pytest.approx(theirs.inertia_)
    more = georce.KMeans("euclidean", 7, 0, n_init=4, tol=1e-9).fit(points, sample_weight=weights)
    assert more.inertia_ < ours.inertia_


def test_a_grid_search_over_spaces_runs_a_pipeline_that_pickles():
    pipeline = make_pipeline(georce.TangentSpace("spd"), LogisticRegression())
    spaces = ["spd", georce.manifold("spd", metric="log_euclidean")]
    grid = {"tangentspace__space": spaces, "tangentspace__n_components": [None, 3]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(MATRICES, LABELS)
    assert search.best_score_ > 0.7
    assert (pickle.loads(pickle.dumps(search)).predict(MATRICES) == search.predict(MATRICES)).all()


def test_named_columns_are_read_by_their_names():
    frame = pd.DataFrame({"longitude": [170.0, -170.0], "latitude": [0.0, 0.0]})
    fitted = georce.TangentSpace(georce.manifold("sphere", coords="latlon")).fit(frame)
    np.testing.assert_allclose(np.abs(fitted.mean_), [0, 180], atol=1e-4)
    np.testing.assert_allclose(
        np.linalg.norm(fitted.transform(frame), axis=1), np.radians(10), 1e-5
    )


def test_a_doubtful_mean_is_warned_of():
    with pytest.warns(ConvergenceWarning, match="not_unique"):
        georce.TangentSpace("sphere").fit([[0, 0, 1], [0, 0, -1]])
    with pytest.warns(ConvergenceWarning, match="not_unique. Class 'b'"):
        georce.NearestMean("sphere").fit([[1, 0, 0], [0, 0, 1], [0, 0, -1]], list("abb"))


def test_without_scikit_learn_the_rest_works_and_the_remedy_is_named():
    script = "import sys; sys.modules['sklearn'] = None\nfrom georce import *\nimport georce\n"
    ended = subprocess.run([sys.executable, "-c", f"{script}georce.KMeans"], capture_output=True)
    assert b"line 4" in ended.stderr
    assert ended.stderr.strip().endswith(b"pip install 'georce-fm[sklearn]'")


@pytest.mark.parametrize("unit", [1e-26, 1e12])
@pytest.mark.parametrize("metric", ["bures_wasserstein", "frobenius"])
def test_probabilities_rank_in_any_units(metric, unit):
    model = georce.NearestMean(georce.manifold("spd", metric=metric))
    model.fit(MATRICES * unit, LABELS == "b")
    lead = np.diff(model.transform(MATRICES * unit) ** 2)[:, 0]
    near = np.abs(lead) < georce.distance(model.space, *model.means_) ** 2
    chances = model.predict_proba(MATRICES * unit)[near, 0]
    assert near.sum() > 5 and (np.diff(chances[lead[near].argsort()]) > 0).all()


@pytest.mark.parametrize("space", ["spd", georce.manifold("spd")], ids=["name", "space"])
def test_a_search_varies_the_metric_and_leaves_the_given_space_alone(space):
    metrics = ["log_euclidean", "frobenius"]
    pipeline = make_pipeline(georce.NearestMean(space))
    search = GridSearchCV(pipeline, {"nearestmean__space__metric": metrics}, cv=2).fit(
        MATRICES, LABELS
    )
    metric = search.best_estimator_.get_params()["nearestmean__space__metric"]
    plain = georce.NearestMean(georce.manifold("spd", metric=metric)).fit(MATRICES, LABELS)
    assert metric in metrics and pipeline[0].space is space
    np.testing.assert_array_equal(search.best_estimator_[0].means_, plain.means_)
    with pytest.raises(georce.InputError, match="metric"):
        pipeline.set_params(nearestmean__space__metrik="frobenius")


def test_k_means_takes_scikit_learns_words():
    theirs = georce.KMeans("spd", 3, 0, init="k-means++", n_init="auto").fit(MATRICES)
    np.testing.assert_array_equal(theirs.labels_, georce.KMeans("spd", 3, 0).fit(MATRICES).labels_)
    with pytest.raises(georce.InputError, match="or the first centres"):
        georce.KMeans("spd", 3, init="kmeans").fit(MATRICES)


def test_real_matrices_go_with_hermitian_ones():
    hermitian = MATRICES + 0.01j * (np.tri(5) - np.tri(5).T)
    model = georce.NearestMean("spd").fit(hermitian, LABELS)
    right = georce.distance("spd", MATRICES[:, None], model.means_)
    np.testing.assert_allclose(model.transform(MATRICES), right)
    np.testing.assert_allclose(georce.pairwise_distances("spd", MATRICES, model.means_), right)
