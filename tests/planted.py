"""Check a fit on simulated data against the effect that was planted in them."""


def assert_recovers(fit, term, truth):
    """The planted curve lies in a wide band, and the band is narrow enough to rule out no effect."""
    band = fit.uniform_band(term, level=0.999)
    assert ((band.conf_low <= truth(band["quantile"])) & (truth(band["quantile"]) <= band.conf_high)).all()
    assert fit.test(term, "zero").p_value < 0.01
