import numpy as np
import pytest
from oracles import close, macro_growth
from sktime.utils.estimator_checks import check_estimator

import torchvarma as tv
from torchvarma.adapters.sktime import VARMAForecaster


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # its series are short random walks, so fits do warn
def test_sktimes_own_checks():
    results = check_estimator(VARMAForecaster, raise_exceptions=False, verbose=False)
    assert len(results) > 100
    assert {name: result for name, result in results.items() if result != "PASSED"} == {}


def test_forecasts_intervals_and_updates_are_those_of_fit():
    frame = macro_growth().to_period("Q")
    y, x = frame.iloc[:, :2].copy(), frame.iloc[:, 2:]
    y.iloc[20, 0] = np.nan
    forecaster = VARMAForecaster(p=2).fit(y[:150], X=x[:150])
    result = tv.fit(y[:150], 2, exog=x[:150])
    forecaster.update(y[150:160], X=x[150:160], update_params=False)
    result = result.update(y[150:160], exog=x[150:160])
    wanted = result.forecast(3, exog=x)
    found = forecaster.predict([0, 1, 3], X=x[160:163])
    assert list(found.index) == list(y.index[[159, 160, 162]])
    close(found.iloc[1:], wanted.mean[[0, 2]])
    close(found.iloc[0], result.predict().mean[-1])
    interval = forecaster.predict_interval([1, 2, 3], X=x[160:163], coverage=0.8)
    close(interval.xs("upper", axis=1, level=2), wanted.interval(0.8)[1])
    with pytest.raises(ValueError, match="X must give every input"):
        forecaster.predict([1, 2, 3], X=x[160:162])


def test_a_redundant_input_is_left_out_with_a_warning():
    frame = macro_growth().to_period("Q")
    y, x = frame.iloc[:-1, :1], frame.iloc[:, 1:]
    with pytest.warns(UserWarning, match="'twice'.* left out"):
        forecaster = VARMAForecaster().fit(y, X=x.assign(twice=2 * x.iloc[:, 0])[:-1])
    close(forecaster.predict(1, X=x[-1:]), VARMAForecaster().fit(y, X=x[:-1]).predict(1, X=x[-1:]))
