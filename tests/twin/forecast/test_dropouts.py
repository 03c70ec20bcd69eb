"""A meter's dropout is no demand, but a consumer that shuts down every week is."""

import numpy as np
import pandas as pd
import pytest

from twin.forecast.demand import forecast_demand

TIMES = pd.date_range("2026-05-04", periods=27 * 24, freq="h", tz="UTC")


def tomorrow(history):
    at = TIMES[-1] + pd.Timedelta(hours=1)
    return forecast_demand(history, at, 24, TIMES.tz).expected["North"].to_numpy()


def usual():
    noise = np.random.default_rng(0).normal(0, 0.2, len(TIMES))
    return pd.DataFrame({"North": 10 + 3 * np.sin(TIMES.hour / 4) + noise}, TIMES)


@pytest.mark.parametrize("hours", [30, 72])
def test_days_of_zero_before_the_forecast_do_not_lower_it(hours):
    spoiled = usual()
    spoiled.iloc[-hours:] = 0
    assert tomorrow(spoiled) == pytest.approx(tomorrow(usual()), abs=0.5)


def test_a_zero_that_comes_every_sunday_is_forecast():
    works = usual()
    works[TIMES.day_of_week == 6] = 0
    assert tomorrow(works).mean() < 3
