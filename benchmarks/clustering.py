"""Accuracy and time on labelled series beside MiniRocket and catch22, and how K is chosen.

python benchmarks/clustering.py [accuracy] [choice] [cost]
"""

import sys
import time
from pathlib import Path

import numpy as np
from public_data import DATA
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from fdem import SpectralMixture

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import series

SEEDS = range(2000, 2050)
# These had no part in choosing the views, their weights or the rule for K.
HELD_OUT = """Adiac BeetleFly Coffee ECG200 FaceAll FaceFour FacesUCR HouseTwenty
InsectEPGRegularTrain InsectEPGSmallTrain MedicalImages Plane Strawberry TwoLeadECG Wine"""
IN_AEON = ["ACSF1", "ArrowHead", "BasicMotions", "GunPoint", "ItalyPowerDemand", "OSULeaf"]


def collections():
    """(group, name, X, y)"""
    from aeon.datasets import load_classification

    for path in sorted(DATA.glob("*_series/*.npz")):
        group = path.parent.name + ", held out" * (path.stem in HELD_OUT.split())
        yield group, path.stem, np.load(path)["X"], np.load(path)["y"]
    for name in IN_AEON:  # they come with the package
        yield "aeon's, held out", name, *load_classification(name)


def standardised(X):
    X = X.reshape(len(X), -1, X.shape[-1]).astype(float)
    return (X - X.mean(axis=2, keepdims=True)) / X.std(axis=2, keepdims=True)


def k_means(features, k):
    return KMeans(k, n_init=10, random_state=0).fit_predict(features)


def minirocket(X, k):
    """As R-Clustering does: the principal components that hold 1% of the variance each."""
    from aeon.transformations.collection.convolution_based import MiniRocket

    features = scale(MiniRocket(random_state=0).fit_transform(standardised(X)).astype(float))
    pca = PCA(min(32, len(X)), svd_solver="randomized", random_state=0)
    scores = pca.fit_transform(features)
    return k_means(scores[:, : max(2, (pca.explained_variance_ratio_ >= 0.01).sum())], k)


def catch22(X, k):
    from pycatch22 import catch22_all

    features = [[catch22_all(x.tolist())["values"] for x in one] for one in standardised(X)]
    return k_means(scale(np.nan_to_num(features).reshape(len(X), -1)), k)


CLUSTERERS = {
    '"auto"': lambda X, k: SpectralMixture(k, likelihood="auto", n_threads=1).fit_predict(X),
    '"kl"': lambda X, k: SpectralMixture(k, n_threads=1).fit_predict(X),
    "MiniRocket": minirocket,
    "catch22": catch22,
}


def accuracy():
    for cluster in CLUSTERERS.values():  # compile and warm up
        cluster(series.tones([9, 9], 211)[0], 2)
        cluster(np.stack([series.tones([9, 9])[0]] * 2, axis=1), 2)
    groups = {}
    print("| set |", " | ".join(CLUSTERERS), "| K | chosen | ARI there |\n" + "|---" * 8 + "|")
    for group, name, X, y in collections():
        k, row = len(set(y)), []
        for cluster in CLUSTERERS.values():
            started = time.perf_counter()
            labels = cluster(X, k)
            row.append((adjusted_rand_score(y, labels), time.perf_counter() - started))
        model = SpectralMixture(likelihood="auto").fit(X)
        found = model.n_clusters_, adjusted_rand_score(y, model.labels_)
        groups.setdefault(group, []).append((row, k, *found))
        cells = " | ".join(f"{ari:.2f} ({seconds:.2f} s)" for ari, seconds in row)
        print(f"| {name} | {cells} | {k} | {found[0]} | {found[1]:.2f} |", flush=True)
    print("\n| sets |", " | ".join(CLUSTERERS), "| K right | ARI at the chosen K |")
    for group, results in groups.items():
        rows, true, chosen, at_chosen = map(np.array, zip(*results, strict=True))
        cells = (
            f"{ari.mean():.3f} ({seconds.sum():.1f} s)" for ari, seconds in rows.transpose(1, 2, 0)
        )
        right = f"{(true == chosen).sum()} of {(true <= 10).sum()}"
        print(
            f"| {len(rows)} {group} |", " | ".join(cells), f"| {right} | {at_chosen.mean():.3f} |"
        )


def choice():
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


def cost():
    """Choosing K on long series should take at most 15 times a fit."""
    rng = np.random.default_rng(0)
    print("\n| series | likelihood | a fit | choosing K, in fits |\n|---|---|---|---|")
    for n, n_times in ((300, 1024), (1500, 4096), (120, 65_536)):
        X = np.vstack([series.autoregressive(rng, p, n // 3, n_times) for p in (0.2, 0.5, 0.8)])
        for likelihood in ("kl", "auto"):
            seconds = []
            for k in (3, 3, "auto"):
                started = time.perf_counter()
                SpectralMixture(k, likelihood=likelihood, n_threads=1).fit(X)
                seconds.append(time.perf_counter() - started)
            fit = min(seconds[:2])
            print(f"| {n} x {n_times} | {likelihood} | {fit:.2f} s | {seconds[2] / fit:.1f} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        for table in sys.argv[1:] or ["accuracy", "choice", "cost"]:
            {"accuracy": accuracy, "choice": choice, "cost": cost}[table]()
