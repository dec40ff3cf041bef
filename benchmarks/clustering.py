"""Accuracy and time on the labelled series at the true K, and how often K is chosen right."""

import csv
import os
import sys
import time
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits
from tslearn.clustering import KShape

from fdem import SpectralMixture

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import series

DATA = Path(os.environ.get("FDEM_DATA", Path(__file__).parents[2] / "shared" / "data"))
SEEDS = range(1000, 1050)


def standardised(X):
    X = X.reshape(len(X), -1, X.shape[-1]).astype(float)
    return (X - X.mean(axis=2, keepdims=True)) / X.std(axis=2, keepdims=True)


CLUSTERERS = {
    "auto": lambda X, k: SpectralMixture(k, likelihood="auto", n_threads=1).fit_predict(X),
    "kl": lambda X, k: SpectralMixture(k, n_threads=1).fit_predict(X),
    "k-means": lambda X, k: KMeans(k, n_init=10, random_state=0).fit_predict(
        standardised(X).reshape(len(X), -1)
    ),
    "k-Shape": lambda X, k: KShape(k, max_iter=10, random_state=0).fit_predict(
        standardised(X).swapaxes(1, 2)
    ),
}


def accuracy_table():
    with open(DATA / "labelled_series" / "published_ari.csv") as file:
        published = {row["Estimators:"]: float(row["k-Shape"]) for row in csv.DictReader(file)}
    for cluster in CLUSTERERS.values():  # compile and warm up
        cluster(*(series.tones([9, 9])[0], 2))
    print("| set |", " | ".join(CLUSTERERS), "| k-Shape, published |\n" + "|---" * 6 + "|")
    rows = []
    for path in sorted((DATA / "labelled_series").glob("*.npz")):
        X, y, row = np.load(path)["X"], np.load(path)["y"], []
        for name, cluster in CLUSTERERS.items():
            if name == "k-Shape" and X.shape[-1] > 2000:  # it solves a T x T eigenproblem a cluster
                row.append((np.nan, np.nan))
                continue
            started = time.perf_counter()
            labels = cluster(X, len(set(y)))
            row.append((adjusted_rand_score(y, labels), time.perf_counter() - started))
        rows.append(row)
        cells = ["" if np.isnan(ari) else f"{ari:.2f} ({seconds:.2f} s)" for ari, seconds in row]
        known = f"{published[path.stem]:.2f}" if path.stem in published else ""
        print(f"| {path.stem} |", " | ".join(cells), f"| {known} |", flush=True)
    print("| mean |", " | ".join(f"{mean:.3f}" for mean in np.nanmean(rows, axis=0)[:, 0]), "| |")


def choice_table():
    def noise(phi):
        return lambda seed: series.autoregressive(np.random.default_rng(seed), phi, 200, 100)

    cases = [("the paper's simulation", 5, lambda seed: series.paper_simulation(seed)[0])]
    cases += [(f"AR(1), phi = {phi}, 200 x 100", 1, noise(phi)) for phi in (0, 0.5, 0.9)]
    for k in (2, 4, 6, 8):
        cases.append((f"{k} AR(2) resonances", k, lambda seed, k=k: series.resonances(k, seed)[0]))
    print(f"\n| series | true K | right, of {len(SEEDS)} seeds |\n|---|---|---|")
    for name, k, make in cases:
        right = sum(SpectralMixture().fit(make(seed)).n_clusters_ == k for seed in SEEDS)
        print(f"| {name} | {k} | {right} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        choice_table()
        accuracy_table()
