import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from keras_monokan import MonoKANClassifier, MonoKANRegressor

SMALL = {"hidden_units": (), "n_members": 2, "num_knots": 3, "learning_rate": 0.2, "max_epochs": 12}
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": (
        "Repeating a row changes the batches, the folds and the quantile knots, and a weight does "
        "not. The two fits agree only statistically."
    ),
}


@pytest.mark.only_on("torch")  # which has nothing to compile in these two hundred fits
@parametrize_with_checks(
    [MonoKANRegressor(**SMALL), MonoKANClassifier(**SMALL)],
    expected_failed_checks=lambda estimator: EXPECTED_FAILURES,
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)
