import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from puomm import PUOMM, LogisticGamma, LogisticLogNormal
from puomm.simulation import generate

pytestmark = pytest.mark.filterwarnings("ignore::puomm.FitWarning")
DATA = generate(1200, 3, seed=2)


class LowestIsZero:
    """scikit-learn's checks only offer targets without zeros, which these models rightly refuse.

    So the checks run on subclasses that turn the lowest target into 0, and change nothing else.
    """

    def _fit_checked(self, X, z, weight, detailed):
        lowest = z[weight > 0].min()
        return super()._fit_checked(X, np.where(z == lowest, 0, z) if lowest < z.max() else z, weight, detailed)


class CheckedPUOMM(LowestIsZero, PUOMM):
    pass


class CheckedGamma(LowestIsZero, LogisticGamma):
    pass


class CheckedLogNormal(LowestIsZero, LogisticLogNormal):
    pass


# The checks fit 30 features to 15 rows, where only a penalised model has one answer.
@parametrize_with_checks([CheckedPUOMM([0.5, 5], alpha=0.5), CheckedGamma(alpha=0.5), CheckedLogNormal(alpha=0.5)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_weight_counts_as_repeated_rows_in_estimates_and_errors():
    weight = np.random.default_rng(0).integers(0, 4, 1200)
    weighted = PUOMM().fit(DATA.X, DATA.z, sample_weight=weight)
    repeated = PUOMM().fit(DATA.X.repeat(weight, axis=0), DATA.z.repeat(weight))
    pd.testing.assert_frame_equal(weighted.summary(covariance="sandwich"), repeated.summary(covariance="sandwich"))


def test_a_grid_search_over_a_pipeline_finds_the_true_rate():
    pipeline = make_pipeline(StandardScaler(), PUOMM(standardize=False))
    search = GridSearchCV(pipeline, {"puomm__detection_rate": [0.01, 0.24, 20]}, cv=3).fit(DATA.X, DATA.z)
    assert search.best_params_ == {"puomm__detection_rate": 0.24}
    np.testing.assert_allclose(search.predict(DATA.X), PUOMM(0.24).fit(DATA.X, DATA.z).predict(DATA.X), rtol=1e-6)
