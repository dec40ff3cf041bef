"""US states by the dynamics of their income growth, less that of the nation.

The file has years down and a column for each state and for "United States". Without one, the
1969-2008 figures of the Bureau of Economic Analysis are taken from libpysal, as the outlines are.
Needs libpysal: pip install ".[examples]"
"""

import argparse
from importlib.resources import files

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import to_rgb

import fdem

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?")
parser.add_argument("--out", default="income.png")
arguments = parser.parse_args()

bundled = files("libpysal") / "examples" / "us_income"
states = geopandas.read_file(bundled / "us48.shp").set_index("STATE_NAME")
if arguments.file:
    income = pd.read_csv(arguments.file, index_col=0)
else:
    table = pd.read_csv(bundled / "spi_download.csv", index_col="AreaName", on_bad_lines="skip")
    income = table.iloc[:, 2:].dropna().rename(index={"United States 3/": "United States"}).T
growth = np.log(income.astype(float)).diff().iloc[1:]
X = growth[states.index].sub(growth["United States"], axis=0).T

automatic = fdem.SpectralMixture(max_clusters=6).fit(X)
print(automatic.selection_)
model = fdem.SpectralMixture(3).fit(X)

figure, axes = plt.subplot_mosaic("012\nkmm", figsize=(12, 7.5), layout="constrained")
pmf = fdem.periodogram(X)[1]
for k, spectrum in enumerate(model.spectra_):
    cycles = ", ".join(f"{1 / f:.1f}" for f in model.frequencies_[np.argsort(-spectrum)[:3]])
    print(f"cluster {k}, strongest cycles {cycles} years:", ", ".join(X.index[model.labels_ == k]))
    ax = axes[str(k)]
    ax.plot(model.frequencies_, pmf[model.labels_ == k].T, color=f"C{k}", alpha=0.3, linewidth=1)
    ax.plot(model.frequencies_, spectrum, "k")
    ax.set(title=f"cycles of {cycles} years", xlabel="cycles a year", ylim=(0, pmf.max()))
axes["0"].set_ylabel("share of the variance")
fdem.plot_selection(automatic, ax=axes["k"])
colours = model.predict_proba(X) @ [to_rgb(f"C{k}") for k in range(3)]
states.plot(color=colours.clip(0, 1), edgecolor="white", aspect=1.3, ax=axes["m"]).set_axis_off()
figure.savefig(arguments.out)
