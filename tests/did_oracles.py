"""Simulated roll-outs, and their estimators as functions of the groups' weights. They share no code with gqr.

A cluster's influence is the derivative of an estimate in that cluster's weight, which is taken here numerically.
"""

import numpy as np
import pandas as pd

DATING = {"unit": "unit", "time": "year", "adopted": "adopted"}
STEP = 1e-5


def roll_out(seed=0, units=48, years=6, sizes=(30, 50), seen=0.9, dates=(2003, 2004, 2005, np.nan)):
    """People in an unbalanced panel of units, which lie in 24 states and 3 regions."""
    random = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(units * years), years)
    groups = pd.DataFrame({"unit": unit, "year": 2000 + period, "state": unit // 2, "region": unit % 3})
    groups["adopted"] = np.array(dates, float)[unit % len(dates)]
    groups["d"] = 1.0 * (groups.year >= groups.adopted)
    groups[["income", "shock"]] = random.normal(size=(len(groups), 2))
    groups["gw"] = random.uniform(1, 2, len(groups))
    groups = groups[random.random(len(groups)) < seen]
    data = groups.loc[groups.index.repeat(random.integers(*sizes, len(groups)))].reset_index(drop=True)
    data["x"] = random.normal(size=len(data)) + 0.5 * data.d
    data["w"] = random.uniform(0.5, 2, len(data))
    effect = data.d * (data.year - 2002) / 4
    data["y"] = np.sin(data.unit) + effect + 0.2 * (data.income + data.shock) + data.x + random.normal(size=len(data))
    return data


def groups_of(data, quantile=0.3):
    """With the quantile `q` and the weight `n` of each."""
    by_group = data.groupby(["unit", "year"])
    q = by_group.y.agg(lambda y: np.quantile(y, quantile, method="averaged_inverted_cdf"))
    return by_group.first().assign(q=q, n=by_group.size()).reset_index()


def _term(by, adopted, year):
    names = {"event": f"{year - adopted:g}", "cohort": f"{adopted:g}", "cell": f"{adopted:g},{year:g}"}
    return "ATT" if by == "overall" else f"{by}::{names[by]}"


def _averages(records):
    """Of (term, weight, value)."""
    sums = {}
    for term, weight, value in records:
        sums[term] = sums.get(term, 0) + np.array([weight * value, weight])
    return {term: total / weight for term, (total, weight) in sums.items() if weight > 0}


def imputation(groups, by="overall", leads=0, controls=(), effects=()):
    dummies = [pd.get_dummies(groups.groupby(keys).ngroup()) for keys in ("unit", "year", *effects)]
    z = np.column_stack([*dummies, groups[list(controls)]]).astype(float)
    q, year, adopted = (groups[name].to_numpy() for name in ("q", "year", "adopted"))
    treated = year >= adopted

    def estimates(weights):
        roots = np.sqrt(weights * ~treated)[:, None]
        inverse = np.linalg.pinv(roots * z, rcond=1e-10)
        is_spanned = np.abs(z @ (inverse @ (roots * z)) - z).max(axis=1) < 1e-7
        gaps = q - z @ (inverse @ (roots[:, 0] * q))
        used = np.flatnonzero(treated & is_spanned)
        found = _averages((_term(by, adopted[g], year[g]), weights[g], gaps[g]) for g in used)
        if leads:
            x = np.column_stack([*(year - adopted == -k for k in range(1, leads + 1)), z])
            slopes = np.linalg.lstsq(roots * x, roots[:, 0] * q, rcond=1e-10)[0]
            found |= {f"event::-{k + 1}": slopes[k] for k in range(leads)}
        return pd.Series(found)

    return estimates


def callaway_santanna(groups, by="overall", method="not_yet"):
    rows = groups.assign(row=np.arange(len(groups))).pivot(index="unit", columns="year", values="row")
    adopted = groups.groupby("unit").adopted.first().fillna(np.inf).to_numpy()
    q = groups.q.to_numpy()
    cells = []
    for cohort in np.unique(adopted[(adopted > rows.columns[0]) & (adopted <= rows.columns[-1])]):
        base = rows.columns[rows.columns < cohort][-1]
        for year in rows.columns.drop(base):
            pairs = rows[[year, base]].to_numpy()
            seen = np.isfinite(pairs).all(axis=1)
            latest = rows.columns[-1] if method == "never" else max(year, base)
            own, others = pairs[seen & (adopted == cohort)], pairs[seen & (adopted > latest) & (adopted != cohort)]
            if year >= cohort or by in ("event", "cell"):
                cells.append((_term(by, cohort, year), own.astype(int).T, others.astype(int).T))

    def estimates(weights):
        def change(now, then):
            return np.average(q[now] - q[then], weights=weights[then])

        return pd.Series(
            _averages(
                (term, weights[own[1]].sum(), change(*own) - change(*others))
                for term, own, others in cells
                if weights[own[1]].any() and weights[others[1]].any()
            )
        )

    return estimates


def estimator(groups, method, by="overall", **options):
    return imputation(groups, by, **options) if method == "imputation" else callaway_santanna(groups, by, method)


def influences(estimates, weights, clusters):
    """Clusters down, terms across."""
    weights = np.asarray(weights, float)

    def derivative(cluster):
        step = STEP * np.asarray(clusters == cluster)
        return (estimates(weights * (1 + step)) - estimates(weights * (1 - step))) / (2 * STEP)

    return pd.DataFrame({cluster: derivative(cluster) for cluster in np.unique(clusters)}).T
