"""Fit a logistic model to data that are partitioned across Dask workers and stay there.

Each evaluation sends the weights out, and brings back one loss and one gradient per partition.
For a real cluster, give `Client` its address and let `load` read a file. Needs dask[distributed].
"""

import numpy as np
from distributed import Client, LocalCluster
from scipy.optimize import minimize
from scipy.special import expit

from scipy_course_methods import course_lbfgs

TRUTH = np.array([0.5, -1.0, 2.0, 0.0, 0.25])
PARTITIONS, ROWS = 4, 50_000


def load(number):
    """Make one partition, on a worker."""
    rng = np.random.default_rng(number)
    design = rng.normal(size=(ROWS, TRUTH.size))
    return design, rng.random(ROWS) < expit(design @ TRUTH)


def partial_loss(partition, weights):
    """Return one partition's mean loss and its gradient, on the worker that holds it."""
    design, outcomes = partition
    scores = design @ weights
    loss = np.mean(np.logaddexp(0, scores) - outcomes * scores)
    return loss, design.T @ (expit(scores) - outcomes) / ROWS


def total_loss(weights, client, partitions):
    """Combine the parts in a fixed order, so that the same weights always give the same bits."""
    parts = client.gather(client.map(partial_loss, partitions, weights=weights, pure=False))
    losses, gradients = zip(*parts, strict=True)
    return np.mean(losses), np.mean(gradients, axis=0)


def main():
    local = {"host": "127.0.0.1", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # any free port
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        partitions = client.map(load, range(PARTITIONS))  # futures, never gathered
        start = np.zeros(TRUTH.size)
        result = minimize(total_loss, start, (client, partitions), course_lbfgs, jac=True)
    print(result.message)
    print(f"{result.nfev} passes over {PARTITIONS * ROWS:,} rows")
    for name, weights in ("fitted", result.x), ("truth", TRUTH):
        print(f"{name:<6}", *(f"{weight:7.3f}" for weight in weights))


if __name__ == "__main__":
    main()
