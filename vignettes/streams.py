"""
Panels that keep arriving
=========================

Banknotes turn up at sorting centres week after week, and there are too many sightings to hold in memory.
``OnlinePanelMarkov`` takes them a chunk at a time, and keeps only weighted counts at the covariate values that you
name. This vignette streams simulated sightings, stops and resumes, merges two sites, and ends on Dask.
"""

# %%
import logging
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymarkovnp as mnp

Path("output").mkdir(exist_ok=True)
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)

visits = mnp.datasets.banknotes(30_000)
at = mnp.grid(wear=np.linspace(1.15, 1.85, 15), series=["old", "new"])


def new_stream(bandwidth: float | str = "auto") -> mnp.OnlinePanelMarkov:
    """The states and the points have to be named before the first chunk."""
    states = ["north", "centre", "south"]
    return mnp.OnlinePanelMarkov(
        "region ~ wear + C(series)", subject="note", time="week", states=states, at=at, bandwidth=bandwidth
    )


# %%
# Ten weeks at a time
# -------------------
#
# A note seen in one chunk comes back in a later one, and its path continues. We save a checkpoint after each
# chunk and start again from the file, as a nightly job would. A fit can be made at any moment.

new_stream().save(folder / "notes.checkpoint")
for period, chunk in visits.groupby(visits["week"] // 10):
    stream = mnp.OnlinePanelMarkov.load(folder / "notes.checkpoint")
    stream.update(chunk)
    stream.save(folder / "notes.checkpoint")
    print(f"Before week {10 * period + 10}: {stream.n_rows:,} rows, {stream.nobs:,} transitions")

results = stream.fit()
print(results.summary())

# %%
# With no bandwidth given, each new note got a slightly narrower one than the last. The bands allow for the bias of
# smoothing. The red dotted lines are the truth behind the simulation.

_, ax = plt.subplots(layout="constrained")
results.plot(ax, from_state="north", to_state="centre")
wear = np.linspace(1.15, 1.85, 50)
for series in (0, 1):
    ax.plot(wear, mnp.datasets.panel_truth(3, wear, series)[:, 0, 1], "r:", linewidth=1.5)
ax.figure.savefig("output/streams-band.png")

# %%
# Several sites
# -------------
#
# With one fixed bandwidth, the answer does not depend on how the rows were divided. Here two sites count
# different notes, and their merged counts give the estimate of the batch model.

even, odd = (new_stream(0.06).update(part) for _, part in visits.groupby(visits["note"] % 2))
merged = even.merge(odd).fit().predict()

model = mnp.PanelMarkov.from_formula("region ~ wear + C(series)", visits, subject="note", time="week")
batch = model.fit(bandwidth=0.06, degree=0).predict(at)
print(f"Merged against batch: {(merged['estimate'] - batch['estimate']).abs().max():.1e}")

# %%
# Dask
# ----
#
# This part needs the extra ``dask``. We write one Parquet file for each ten weeks, so every note is spread over
# several files. ``update`` brings each note's rows together, and runs on whichever scheduler is active: threads by
# default, and a cluster once a ``Client`` exists.
#
# The two workers here live inside this process, which lets the script run from top to bottom. For worker
# processes, leave out ``processes=False``, and in a script put the work under ``if __name__ == "__main__":``.

import dask.dataframe as dd  # noqa: E402
from distributed import Client, LocalCluster  # noqa: E402

(folder / "visits").mkdir()
for period, chunk in visits.groupby(visits["week"] // 10):
    chunk.to_parquet(folder / "visits" / f"{period}.parquet", index=False)

local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "local_directory": scratch.name}
local["silence_logs"] = logging.ERROR
with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local) as cluster, Client(cluster):
    on_dask = new_stream(0.06).update(dd.read_parquet(folder / "visits"))
print(f"Dask against batch: {(on_dask.fit().predict()['estimate'] - batch['estimate']).abs().max():.1e}")

# %%
# ``AdditiveMarkov`` takes a Dask DataFrame too. It reads the rows many times, so they stay on the workers, and it
# gives the whole model: any terms, and estimates at any covariates.

formula = "region ~ s(wear) + C(series)"
with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local) as cluster, Client(cluster):
    spread = mnp.AdditiveMarkov.from_formula(formula, dd.read_parquet(folder / "visits"), "note", "week").fit()
whole = mnp.AdditiveMarkov.from_formula(formula, visits, "note", "week").fit()
print(f"Coefficients on Dask against those in memory: {(spread.params - whole.params).abs().max():.1e}")
scratch.cleanup()

# %%
# To use a real cluster, give ``Client`` its scheduler's address. The workers need the same release of pymarkovnp,
# and must be able to read the files.
#
# .. code-block:: python
#
#     with Client("tcp://scheduler.example:8786"):
#         stream.update(dd.read_parquet("s3://bucket/visits/"))
