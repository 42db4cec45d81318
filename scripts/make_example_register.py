"""Writes examples/simulated-pumps.csv. No pump in it is real."""

from pathlib import Path

import numpy as np
import pandas as pd


def simulated_register(assets: int, seed: int = 0) -> pd.DataFrame:
    """Weibull lives of shape 2.8 and scale 14 years at half load, under proportional hazards in the load."""
    random = np.random.default_rng(seed)
    load, watched = random.uniform(0.2, 1.0, assets).round(4), random.uniform(0.2, 16, assets)
    life = 14 * np.exp(-1.5 * (load - 0.5) / 2.8) * random.weibull(2.8, assets)
    planned = random.choice([4_000, 6_500, 9_000], assets)
    columns = {"time": np.minimum(life, watched).round(3).clip(0.001), "failed": np.where(life < watched, "yes", "no")}
    costs = {"failure_cost": 4 * planned + 5_000, "planned_cost": planned}
    return pd.DataFrame({"id": [f"SIM-{n:03}" for n in range(1, assets + 1)], **columns, "load": load, **costs})


if __name__ == "__main__":
    simulated_register(120).to_csv(Path(__file__).parents[1] / "examples" / "simulated-pumps.csv", index=False)
