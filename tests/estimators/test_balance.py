"""The balance table, against least squares on the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gqr


@pytest.fixture(scope="module")
def pupils():
    """Simulated: 96 schools in 8 blocks and 3 arms."""
    random = np.random.default_rng(0)
    school = np.repeat(np.arange(96), random.integers(8, 14, 96))
    data = pd.DataFrame(
        {"school": school, "block": school // 12, "arm": np.array(["books", "cash", "none"])[school % 3]}
    )
    data["age"] = random.normal(size=96)[school] + random.normal(size=len(data))
    data["home"] = random.choice(["farm", "town", "village"], len(data))
    data["staff"] = random.normal(size=96)[school]
    data["w"] = random.uniform(0.5, 2, len(data))
    data.loc[::7, "age"] = np.nan
    data.loc[data.school == 5, "home"] = None
    return data.sample(frac=1, random_state=0)


def directly(rows, values):
    """The differences, each school's fall in them when it is left out, and Satterthwaite's degrees of freedom."""
    root = np.sqrt(rows.w.to_numpy())
    x = root[:, None] * np.column_stack([rows.arm == "books", rows.arm == "cash", pd.get_dummies(rows.block)])
    y, residual_maker = root * values, np.eye(len(x)) - x @ np.linalg.pinv(x)
    whole, falls = np.linalg.pinv(x)[:2], {}
    for school in rows.school.unique():
        kept = (rows.school != school).to_numpy()
        falls[school] = whole.copy()
        falls[school][:, kept] -= np.linalg.pinv(x[kept])[:2]
    by_term = np.array(list(falls.values())).transpose(1, 0, 2) @ residual_maker
    df = [np.trace(own @ own.T) ** 2 / ((own @ own.T) ** 2).sum() for own in by_term]
    return whole @ y, pd.DataFrame({school: fall @ y for school, fall in falls.items()}).T, np.array(df)


def hotelling(differences, influences, df):
    count = len(differences)
    eta = df * (count + 1) / (2 * count)
    statistic = differences @ np.linalg.solve(influences.T @ influences, differences)
    return stats.f.sf(statistic * (eta - count + 1) / (eta * count), count, eta - count + 1)


def numbers(entries):
    return [float(entry.strip("[]()*").replace(",", "")) for entry in entries if entry]


def test_it_equals_a_direct_calculation_with_weights_blocks_and_three_arms(pupils):
    formula = 'age + home + staff ~ C(arm, ref="none") + fe(block)'
    table = gqr.balance(formula, pupils, group="school", weights="w", digits=8)
    shown = iter(numbers(row[-9:]) for row in table.to_frame().to_numpy())
    shares = {level: (pupils.home == level).where(pupils.home.notna()) for level in ("farm", "town", "village")}
    found = {}
    for name, column in {"age": pupils.age, **shares, "staff": pupils.staff}.items():
        rows = pupils.assign(y=column.astype(float)).dropna(subset="y")
        differences, influences, df = found[name] = directly(rows, rows.y.to_numpy())
        arms = [rows[rows.arm == arm] for arm in ("none", "books", "cash")]
        means_and_counts = [number for arm in arms for number in (np.average(arm.y, weights=arm.w), len(arm))]
        deviations = [np.sqrt(np.cov(arm.y, aweights=arm.w, ddof=0) * len(arm) / (len(arm) - 1)) for arm in arms]
        *first, p_value = next(shown)
        np.testing.assert_allclose(first, [*means_and_counts, *differences], atol=1e-8)
        np.testing.assert_allclose(next(shown), [*deviations, *np.linalg.norm(influences, axis=0)], atol=1e-8)
        assert p_value == round(hotelling(differences, influences.to_numpy(), df.min()), 3)
    assert next(shown) == [32, 32, 32]
    differences, influences, df = zip(*(own for name, own in found.items() if name != "farm"), strict=True)
    differences, df = np.concatenate(differences), np.concatenate(df)
    influences = pd.concat(influences, axis=1).fillna(0).to_numpy()
    arms = (slice(0, None, 2), slice(1, None, 2), slice(None))
    assert next(shown) == [round(hotelling(differences[arm], influences[:, arm], df[arm].min()), 3) for arm in arms]


def test_two_arms_from_a_file_with_labels(pupils, tmp_path):
    pupils.assign(treat=pupils.arm != "none").to_csv(tmp_path / "simulated.csv", index=False)
    labels = {"age": "Age & more", "Treated": "Programme", "home": "Home"}
    table = gqr.balance("age + home ~ treat", tmp_path / "simulated.csv", group="school", labels=labels)
    assert all(word in table.to_latex() for word in ("Control", "Programme", r"Age \& more", "Home: farm"))
    for extension in ("csv", "html", "md", "docx", "xlsx"):
        table.save(tmp_path / f"balance.{extension}")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age ~ arm + staff", "one column that holds every arm"),
        ("age:staff ~ arm", "one column or call"),
        ("age ~ 1 | arm", "covariates, then the arm"),
        ("age ~ home", "varies within some"),
        ("age ~ school", "2 to 10 arms"),
        ("age ~ arm + fe(school)", "fe\\(\\) absorbs"),
        ("age + fee ~ arm", "fee is missing in all of the arm cash"),
    ],
)
def test_refusals(pupils, formula, message):
    with pytest.raises(gqr.GqrError, match=message):
        gqr.balance(formula, pupils.assign(fee=pupils.staff.mask(pupils.arm == "cash")), group="school")
