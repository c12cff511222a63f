"""Settings that every test shares: nothing may contact an address other than loopback."""

import os
import tempfile
from pathlib import Path

os.environ.update(
    MLFLOW_DISABLE_TELEMETRY="true",
    MLFLOW_MODEL_CATALOG_URI="",
    MLFLOW_DISABLE_AGENT_HINT="1",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9",
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    RAY_ENABLE_AUTO_CONNECT="0",
    AWS_EC2_METADATA_DISABLED="true",
)
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("RAY_ADDRESS", None)
os.environ.setdefault("GEORCE_CACHE_DIR", str(Path(tempfile.gettempdir()) / "georce-tests"))


def pytest_configure():
    """Most of the suite's time is compiling, and its processes need many of the same programs."""
    from georce.workers import compile_cache

    compile_cache.install()


# These files take the longest. Started last, each would leave the other process idle.
LONGEST = (
    "test_laws.py",
    "test_jobs.py",
    "test_examples.py",
    "test_termination.py",
    "test_accuracy.py",
)


# Each takes from ten seconds to minutes, and together they are half of the suite's time. They run
# in `make test-slow`, which keeps `make test` within a quarter of an hour on two cores.
SLOW = (
    "test_a_job_survives_a_stop_and_a_lost_node_",
    "test_actors_give_the_in_process_answer[1]",
    "test_a_hung_worker_is_replaced_",
    "test_a_hung_server_costs_one_warning_",
    "test_a_node_that_joins_is_used_",
    "test_workers_move_to_gpus_that_join",
    "test_ten_thousand_groups_are_listed_",
    "test_the_vae_learns_once_",
    "test_the_hill_matches_shortest_polygons",
    "test_a_relu_decoder_reports_",
    "test_curves_that_cannot_stay_in_the_chart_",
    "test_georce_finds_the_planted_mean[windy-",
    "test_georce_finds_the_planted_mean[fisher_dirichlet]",
    "test_georce_finds_the_planted_distances[",
    "test_far_distributions_are_as_far_",
    "test_many_sorted_weighted_gaussians[georce",
    "test_float32_points_near_the_edge_of_the_disc[georce]",
    "test_high_dimensional_spheres[100-100-georce]",
    "test_torus_curves_take_the_shortest_winding",
    "test_sorted_rows[0.01]",
    "test_the_error_estimate_is_the_true_error[20-2]",
    "test_the_median_agrees_with_nelder_mead[20000-georce]",
    "test_batches_without_any_weight[False-georce]",
    "test_a_row_that_has_no_curve_is_named",
    "test_a_detour_that_only_polishes_",
    "test_a_candidate_that_needs_finer_meshes_",
    "test_the_mean_is_the_lowest_point_of_the_grid",
    "test_batches_without_any_weight[True-georce]",
    "test_float32_under_jit_vmap_and_grad",
    "test_covariances_with_equal_points_and_repeated_eigenvalues",
    "test_a_mean_may_rest_on_condensed_passes[0.0001]",
    "test_sorted_rows[0.3]",
    "test_weighted_places[date line-georce]",
    "test_rounded_quaternions_of_either_sign_near_a_half_turn[georce]",
    "test_high_dimensional_spheres[767-5000-auto]",
    "test_two_ray_workers_give_the_same_bits",
    "test_ui_refuses_a_port_that_is_taken",
)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.name.startswith(SLOW) or "wind-sphere" in item.name:
            item.add_marker("slow")
    items.sort(key=lambda item: (item.path.name not in LONGEST, item.path.parent.name != "solver"))
