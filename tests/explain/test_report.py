"""The report, as an HTML parser and a real browser read it."""

import datetime
import hashlib
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, stats
from sklearn import metrics

from keras_monokan import MonoKANClassifier, MonoKANRegressor, MonoKANWarning
from keras_monokan.explain import actual_vs_expected, report
from keras_monokan.explain.reporting import stability
from tests.helpers import loans, policies, widening

pytestmark = pytest.mark.only_on("jax")
NAME, LEVEL = "<script>", '"><b>$x^{'
QUICK = {"hidden_units": (), "num_knots": 3, "n_members": 2, "max_epochs": 10, "random_state": 0}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts += [data.strip()] * bool(data.strip())

    def after(self, text):
        return float(self.texts[self.texts.index(text) + 1])


def read(path):
    return Page(path.read_text("utf-8"))


@pytest.fixture(scope="module")
def credit(tmp_path_factory):
    x, y = loans()
    x = x.rename(columns={"debt": NAME}).replace("north", LEVEL)
    y = np.where(y > np.median(y), "good", "<i>bad")
    model = MonoKANClassifier({NAME: 1}, class_order=["good", "<i>bad"], **QUICK).fit(x, y)
    return model, x, y, report(model, x, y, tmp_path_factory.mktemp("report") / "credit.html")


def test_it_stands_alone_and_keeps_names_as_text(credit):
    model, x, y, path = credit
    page = read(path)
    assert not page.tags & {"script", "b", "i", "link"}
    assert [link[:15] for link in page.links] == ["data:image/png;"] * (2 + x.shape[1])
    assert {*x.columns, LEVEL} <= set(page.texts)
    assert any(text.startswith("CERTIFIED: P(y = '<i>bad') never falls") for text in page.texts)
    weights = b"".join(weight.tobytes() for weight in model.model_.get_weights())
    assert hashlib.sha256(weights).hexdigest() in page.texts
    chances = model.predict_proba(x)
    assert page.after("AUC") == pytest.approx(metrics.roc_auc_score(y, chances[:, 1]), 1e-3)
    assert page.after("log loss") == pytest.approx(metrics.log_loss(y, chances), 1e-3)
    assert page.after("accuracy") == pytest.approx(model.score(x, y), 1e-3)
    assert not pyplot.get_fignums()


def test_it_opens_with_a_verdict_and_has_what_a_validator_asks_for(credit):
    model, x, y, path = credit
    page, bad = read(path), y == "<i>bad"
    written = re.search(r"Written on (\S+)", " ".join(page.texts))[1]
    assert abs(datetime.date.fromisoformat(written) - datetime.date.today()).days <= 1
    start = page.texts.index("Verdict")
    assert page.texts[start + 1] == "The claim is proved."
    assert page.texts[start + 3] == "The model beats a constant prediction on these rows."
    assert page.after("rows") == len(x)
    assert page.after("event rate (share of y = <i>bad)") == pytest.approx(bad.mean(), 1e-3)
    chances = model.predict_proba(x)[:, 0]
    assert page.after("Gini") == pytest.approx(2 * metrics.roc_auc_score(bad, chances) - 1, 1e-3)
    assert page.after("KS") == pytest.approx(stats.ks_2samp(chances[bad], chances[~bad])[0], 1e-3)
    assert page.after("the prediction") == 0  # the PSI of the training rows themselves
    level = actual_vs_expected(model, x, y).query("value == @LEVEL").iloc[0]
    assert level.actual == pytest.approx(bad[x["Région"] == LEVEL].mean())
    assert f"{level.low:.4g} to {level.high:.4g}" in page.texts


def test_a_saved_tariff_that_loses_on_shifted_rows_is_told_so(priced, tmp_path):
    trained, (x, _) = policies()[0], policies(400, seed=1)
    x = x.assign(zone=np.where(np.arange(400) % 2, "town", x.zone))
    y = np.random.default_rng(0).poisson(3 * x.years)
    model = MonoKANRegressor.load(priced.save(tmp_path / "m.monokan"))
    page = read(report(model, x, y, tmp_path / "r.html"))
    assert "The model does not beat a flat rate on these rows." in page.texts
    assert "1,500" in page.texts
    before, after = (each.zone.value_counts(normalize=True) for each in (trained, x))
    psi = ((after - before) * np.log(after / before)).sum()
    listed = page.texts[page.texts.index("PSI") :]
    assert listed[4:7] == ["zone", f"{psi:.4f}", "shifted a lot"]
    rates, years = model.predict(x.assign(years=1.0)), x.years.to_numpy()
    gini = y @ np.sign(rates[:, None] - rates) @ years / (y.sum() * years.sum())
    assert page.after("Gini, from the Lorenz curve") == pytest.approx(gini, abs=1e-4)


def test_an_older_estimator_has_no_record_of_its_training(priced, tmp_path):
    state = priced.__getstate__()
    del state["training_summary_"]
    older = MonoKANRegressor()
    older.__setstate__(state)
    x, y = policies(40)
    page = read(report(older, x, 0 * y, tmp_path / "r.html"))
    assert page.texts[page.texts.index("rows") + 1] == "not recorded"
    assert "PSI" not in page.texts
    assert "These rows cannot show whether the model beats a flat rate," in page.texts


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on the PATH")
def test_a_browser_finds_no_script(credit, tmp_path):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags, f"--user-data-dir={tmp_path}", "--dump-dom", credit[3].as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "<td>&lt;script&gt;</td>" in dom
    assert "script" not in Page(dom).tags


def test_a_rate_is_calibrated_per_unit_of_exposure(priced, tmp_path):
    x, y = policies(500, seed=1)
    weights = np.arange(500) % 3 + 1
    path = report(priced, x, y, tmp_path / "r.html", sample_weight=weights)
    predicted = priced.predict(x)
    expected = metrics.mean_tweedie_deviance(y, predicted, power=1.5, sample_weight=weights)
    assert read(path).after("mean Tweedie deviance") == pytest.approx(expected, 1e-3)
    best = optimize.minimize_scalar(
        lambda rate: metrics.mean_tweedie_deviance(
            y, rate * x.years, power=1.5, sample_weight=weights
        ),
        bounds=(0.1, 20),
    )
    flat = read(path).after("mean Tweedie deviance of the best single rate for these rows")
    assert flat == pytest.approx(best.fun, 1e-3)
    first = re.search(r"<td>1</td>.*", path.read_text("utf-8"))[0]
    _, count, _, observed = map(float, Page(first).texts[:4])
    lowest = np.argsort(predicted / x.years).to_numpy()[: int(count)]
    rate = (weights * y)[lowest].sum() / (weights * x.years)[lowest].sum()
    assert observed == pytest.approx(rate, 1e-3)


def test_quantiles_report_their_coverage(banded, tmp_path):
    x, y = widening(300, seed=1)
    page = read(report(banded, x, y, tmp_path / "r.html"))
    expected = np.mean(y <= banded.predict(x)[:, 2])
    assert page.after("share at or below the 0.9 quantile") == pytest.approx(expected, 1e-3)


def test_bad_input_leaves_the_old_file(credit):
    model, x, y, path = credit
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"label.*fair"):
        report(model, x, np.where(y == "good", "fair", y), path)
    with pytest.raises(ValueError, match="`y` has shape"):
        report(model, x, y[:5], path)
    with pytest.raises(TypeError, match="MonoKANRegressor"):
        report(model.model_, x, y, path)
    assert path.read_bytes() == before


def test_a_target_that_looks_misplaced_gets_a_warning_and_a_note(priced, tmp_path):
    x, y = policies(60)
    with pytest.warns(MonoKANWarning, match=r"(?s)named 'cost'.*another order"):
        path = report(priced, x, y[::-1].rename("cost"), tmp_path / "r.html")
    assert "another order" in path.read_text("utf-8")


@pytest.mark.only_on("torch")
def test_claims_without_exposure_and_a_single_row_are_refused(priced, tmp_path):
    x, y = policies()
    with pytest.raises(ValueError, match="exposure is 0 where `y` is not"):
        actual_vs_expected(priced, x.assign(years=x["years"] * (np.arange(len(x)) % 2)), y)
    with pytest.raises(ValueError, match="`x` has one"):
        report(priced, x[:1], y[:1], tmp_path / "report.html")


def test_the_stability_index_sees_a_shift_among_rare_levels():
    trained, weights = [1 / 300] * 300, np.ones(3000)
    assert stability._psi(trained, np.arange(3000) % 300, weights, True) < 1e-6
    assert stability._psi(trained, np.full(3000, 7), weights, True) > 1
