import oracles
import pandas as pd
import pytest
import textbook

import gqr


@pytest.mark.parametrize("zone", ["Europe/London", "dateutil/Asia/Tokyo", "UTC", "+05:30"])
def test_group_keys_keep_their_time_zone(people, tmp_path, zone):
    try:
        people["day"] = pd.to_datetime(people.year.astype(str) + "-07-01").dt.tz_localize(zone)
    except AttributeError:
        pytest.skip("This pandas cannot use dateutil's zones.")
    first = textbook.first_stage("y ~ x", people, group=["state", "day"], quantiles=0.5)
    first.save(tmp_path / "first.gqr")
    loaded = gqr.FirstStage.load(tmp_path / "first.gqr")
    assert list(map(str, loaded.to_frame().day)) == list(map(str, first.to_frame().day))
    oracles.assert_same_fit(*(textbook.md("y ~ x | d", people, first_stage=stage) for stage in (first, loaded)))


def test_some_of_a_saved_stages_quantiles_can_be_used(people):
    first = textbook.first_stage("y ~ x", people, group="g", quantiles=[0.25, 0.5, 0.75], min_df=3)
    for method in (textbook.clp, textbook.md, textbook.chen):
        reused = method("y ~ x | d", people, first_stage=first, quantiles=[0.75, 0.25])
        oracles.assert_same_fit(reused, method("y ~ x | d", people, group="g", quantiles=[0.25, 0.75]))
    for conflict in ({"quantiles": (0.1, 0.25, 0.5, 0.75, 0.9)}, {"min_df": 1}):  # Both are the defaults.
        with pytest.raises(gqr.OptionError, match="conflicts"):
            textbook.md("y ~ x | d", people, first_stage=first, **conflict)
