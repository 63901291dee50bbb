"""Draw simulated hot spots that fall back by themselves, beside what two fits expect of them.

python examples/hot_spots.py [PICTURE]
"""

import sys

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np

import geocausal


def main() -> None:
    """Simulate a study like the manual's one of hot spots, and draw it."""
    rng = np.random.default_rng(0)
    cells = geocausal.cells_from_grid((0, 0, 20, 20), size=1)
    square = np.repeat(np.arange(400), rng.poisson(rng.gamma(4, 2, 400)))
    x, y = (cells.bounds.to_numpy()[square, :2] + rng.random((len(square), 2))).T
    day = rng.uniform(0, 730, len(square))
    events = gpd.GeoDataFrame({"time": day}, geometry=gpd.points_from_xy(x, y))
    first_year = np.bincount(square[day < 365], minlength=400)
    cells["treated"] = np.isin(np.arange(400), np.argsort(first_year)[-40:])

    treated = cells.treated.to_numpy()
    seen = [first_year[treated].sum(), np.count_nonzero(treated[square] & (day >= 365))]
    figure, ax = plt.subplots(figsize=(6.8, 4), layout="constrained")
    ax.plot([0, 1], seen, "o-", color="#1a1a1a", label="Seen, with no policy at all")
    study = {"start": 0, "treatment_time": 365, "end": 730, "model": geocausal.Poisson()}
    for choice, colour, place in (("other", "#d55e00", 1.06), ("counts", "#0072b2", 1.12)):
        fit = events.ppcausal.fit(cells, chosen_by=choice, progress=False, **study)
        change = fit.percent_change()
        print(f"chosen_by={choice!r}: {change}")
        expected, high, low = (
            seen[1] / (1 + x / 100) for x in (change.value, change.lower, change.upper)
        )
        label = f"Expected with chosen_by={choice!r}, and its 95% interval"
        ax.errorbar(
            place,
            expected,
            [[expected - low], [high - expected]],
            fmt="s",
            color=colour,
            label=label,
        )
    ax.set_xticks([0, 1], ["First year, in which they were chosen", "Second year"])
    ax.set(xlim=(-0.4, 1.3), ylim=(0, None), ylabel="Events in the 40 hot spots")
    ax.set_title("Simulated hot spots fall back by themselves")
    ax.legend(loc="lower left", frameon=False)
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "hot-spots.png", dpi=120)


if __name__ == "__main__":
    main()
