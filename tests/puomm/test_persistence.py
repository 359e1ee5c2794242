import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from puomm import PUOMM, DataError, LogisticGamma, LogisticLogNormal, load, save
from puomm.simulation import generate

pytestmark = pytest.mark.filterwarnings("ignore::puomm.FitWarning")
FIXTURE = Path(__file__).parents[1] / "fixtures" / "model-v1.json"
METHODS = ("predict", "predict_occurrence", "predict_observed", "predict_size", "predict_missed")


@pytest.mark.parametrize(
    "model",
    [
        PUOMM(log1p=["b"]),
        PUOMM(np.array([0.1, 1.0]), radius=np.inf),
        PUOMM(magnitude="lognormal"),
        PUOMM(magnitude="gamma", detection="threshold", alpha=0.01),
        LogisticGamma(),
        LogisticLogNormal(log1p=[1]),
    ],
)
def test_a_saved_model_predicts_the_same_to_the_last_bit(tmp_path, model):
    data = generate(800, 2, seed=1)
    X = pd.DataFrame({"a": data.X[:, 0], "b": np.exp(data.X[:, 1]), "constant": 3.0})
    save(model.fit(X, data.z), tmp_path / "m.json")
    json.loads((tmp_path / "m.json").read_text(), parse_constant=pytest.fail)
    loaded = load(tmp_path / "m.json")
    for method in METHODS:
        np.testing.assert_array_equal(getattr(loaded, method)(X), getattr(model, method)(X))
    pd.testing.assert_frame_equal(loaded.summary(), model.summary())
    with pytest.raises(ValueError, match="feature names"):
        loaded.predict(X[["b", "a", "constant"]])


def test_format_version_1_opens():
    fitted = json.loads(FIXTURE.read_text())["fitted"]
    x = np.array([500, np.log1p(20)])
    mu = np.exp(fitted["magnitude_intercept"] + x @ fitted["magnitude_coef"])
    p1 = expit(fitted["occurrence_intercept"] + x @ fitted["occurrence_coef"])
    predicted = load(FIXTURE).predict(pd.DataFrame({"elevation_m": [500], "pop_density": [20]}))
    assert predicted == pytest.approx(p1 * mu * (1 - 1 / (1 + fitted["detection_rate"] * mu) ** 2))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps([1]), "not JSON"),
        (FIXTURE.read_bytes()[:300], "cut short"),
        (b"[]", "not a puomm model"),
        (FIXTURE.read_bytes().replace(b'"format_version": 1', b'"format_version": 99'), "Upgrade puomm"),
        (FIXTURE.read_bytes().replace(b'"magnitude_coef": [', b'"magnitude_coef": [1, '), "damaged"),
        (FIXTURE.read_bytes().replace(b'"PUOMM"', b'"os.system"'), "damaged"),
    ],
    ids=range(6),
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "m.json").write_bytes(content)
    with pytest.raises(DataError, match=rf"m\.json.*{message}"):
        load(tmp_path / "m.json")


def test_a_path_stored_as_coef_path_opens_under_both_names():
    file = FIXTURE.with_name("model-v1-coef-path.json")  # fitted on generated data
    model, stored = load(file), json.loads(file.read_text())["fitted"]["coef_path"]
    assert model.coef_path_.tolist() == model.rate_coef_path_.tolist() == stored
