"""The example that goes from a search to a SavedModel. No backend changes its code."""

import re

import numpy as np
import pytest

from tests.export.serving import serve


@pytest.mark.only_on("tensorflow")  # where the export needs no child process
def test_the_houses_example_is_certified_and_served_with_predicts_numbers(
    tmp_path, monkeypatch, capsys
):
    from examples import embedding_to_serving as example

    monkeypatch.chdir(tmp_path)
    model, version = example.main(trials=1, epochs=4)
    printed = capsys.readouterr().out
    assert "\nCERTIFIED" in printed
    ours, constant = map(float, re.findall(r"  (?:MonoKAN|constant) +([\d.]+)", printed))
    assert ours < 0.6 * constant
    rows = example.features(example.test)
    larger = rows | {"Gr_Liv_Area": rows["Gr_Liv_Area"] + 500}
    served, grown = (answer["outputs"] for answer in serve(version.resolve(), [rows, larger]))
    np.testing.assert_allclose(served, model.predict(rows, verbose=0), rtol=1e-6)
    assert (grown >= served).all()
    assert (grown - served).mean() > 0.02
