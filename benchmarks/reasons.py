"""`attribute` on 10,000 rows, against `predict`: `python -m benchmarks.reasons`."""

import timeit

from benchmarks.speed_report import table
from benchmarks.tables import credit_default
from benchmarks.waits import made_up
from keras_monokan import MonoKANClassifier, MonoKANRegressor
from keras_monokan.explain import attribute


def seconds(model, rows):
    """The best of three runs of each."""
    calls = lambda: model.predict(rows), lambda: attribute(model, rows)
    return [min(timeit.repeat(call, number=1, repeat=3)) for call in calls]


if __name__ == "__main__":
    data = credit_default()
    small = MonoKANRegressor({0: 1, 1: -1}, random_state=0).fit(*made_up(300, 0))
    credit = MonoKANClassifier(data.directions, random_state=0).fit(data.x, data.y)
    timings = {
        "300 rows of 8 columns": seconds(small, made_up(10_000, 1)[0]),
        "Credit default": seconds(credit, data.x[:10_000]),
    }
    rows = [[name, f"{a:.3f}", f"{b:.2f}", f"{b / a:.0f}"] for name, (a, b) in timings.items()]
    print(table(["default model of", "`predict`, s", "`attribute`, s", "ratio"], rows))
