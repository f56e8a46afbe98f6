"""An export proves, checks and stores several claims."""

import json

import keras
import numpy as np
import pytest

from keras_monokan import MonoKANDense, certify, constrain
from keras_monokan.export import plan, to_onnx, to_saved_model
from keras_monokan.shapes.claim import Claim
from tests.export.serving import serve
from tests.helpers import array, normal, scramble

pytestmark = pytest.mark.only_on("tensorflow")
CLAIMS = [
    {"monotonicity": {0: "increasing"}, "output_range": (5, 6), "outputs": "up"},
    {"monotonicity": {0: "decreasing"}, "outputs": "down"},
]


@pytest.fixture(scope="module")
def model():
    inputs = keras.Input((2,))
    trunk = MonoKANDense(2, num_knots=3)(inputs)
    model = keras.Model(inputs, {n: MonoKANDense(1, num_knots=3)(trunk) for n in ("up", "down")})
    for claim in CLAIMS:
        constrain(model, **claim)
    return scramble(model)


def stored_certificate(path):
    if path.is_dir():
        return json.loads((path / "assets.extra/certificate.json").read_text())
    (entry,) = pytest.importorskip("onnx").load(path).metadata_props
    return json.loads(entry.value)


@pytest.mark.parametrize("export", [to_saved_model, to_onnx])
def test_each_claim_is_stored_and_bounds_only_its_own_outputs(export, model, tmp_path):
    path = export(model, tmp_path / "model", claims=CLAIMS)
    stored, expected = stored_certificate(path), [certify(model, **c).to_dict() for c in CLAIMS]
    for got, wanted in zip(
        [stored, *stored["certificates"]], [expected[0], *expected], strict=True
    ):
        assert {key: got[key] for key in wanted} == wanted
    rows = normal(16, 2)
    (served,) = serve(path, [{"inputs": rows}])
    assert served["down"].min() < 5
    for name, output in model(rows).items():
        np.testing.assert_allclose(served[name], array(output), atol=1e-4)


def test_the_file_is_probed_for_a_later_claim_too(model):
    _, planned = plan.make_plan(model, [Claim(**claim) for claim in CLAIMS], None)

    def reversed_second_head(feeds):
        outputs = model(feeds["inputs"])
        return {"up": array(outputs["up"]), "down": -array(outputs["down"])}

    with pytest.raises(RuntimeError, match="contradicts its certificate"):
        planned.check(reversed_second_head, model)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"claims": [CLAIMS[0], {"monotonicity": {0: 1}}]}, ValueError, r"claims\[1\].*not hold"),
        ({"claims": [{"output": "up"}]}, ValueError, "Did you mean 'outputs'"),
        ({"claims": CLAIMS, "outputs": "up"}, ValueError, "Both `claims` and `outputs`"),
        ({"claims": [{"outputs": "up"}]}, ValueError, r"claims\[0\]` has no shape"),
        ({"claims": []}, ValueError, "`claims` is empty"),
        ({"claims": CLAIMS[0]}, TypeError, "must be a list of dicts"),
    ],
)
def test_nothing_is_written_for_wrong_claims(arguments, error, message, model, tmp_path):
    with pytest.raises(error, match=message):
        to_saved_model(model, tmp_path, **arguments)
    assert not list(tmp_path.iterdir())
