"""How often the trade study's test of a constant effect rejects when the effect is constant.

Simulated wages, over the real zones: python -m benchmarks.trade workfile_china.dta
"""

import argparse
import warnings

import pandas as pd

import gqr
from gqr.replicate.china_trade import study as china_trade
from gqr.simulate.trade import TREATMENT


def p_values(zones: pd.DataFrame, seed: int) -> dict[str, float]:
    wages = gqr.simulate.trade_wages(zones, seed=seed)
    changes = china_trade.quantile_changes(wages.data, zones)
    for quantile in china_trade.QUANTILES:
        changes[f"q{quantile}"] -= wages.truth(TREATMENT, quantile) * changes[TREATMENT]
    tests = china_trade.constant_effect(china_trade.fit_clp(changes), china_trade.fit_chen(changes), seed)
    options = china_trade.OPTIONS | {"small_sample": "jackknife"}
    jackknife = gqr.second_stage(china_trade.FORMULA, changes, **options)
    tests["clp, jackknife"] = jackknife.test(TREATMENT, "constant", seed=seed)
    return {name: test.p_value for name, test in tests.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workfile")
    parser.add_argument("--draws", type=int, default=200)
    arguments = parser.parse_args()
    zones = gqr.read(arguments.workfile)
    warnings.filterwarnings("ignore", "Few effective clusters", gqr.InferenceWarning)
    found = pd.DataFrame([p_values(zones, seed) for seed in range(arguments.draws)])
    print(f"Simulated wages, {arguments.draws} draws. The share of 5% tests that reject:")
    print((found < 0.05).mean().round(3).to_string())


if __name__ == "__main__":
    main()
