"""Read the peers' reference cases."""

import json

import numpy as np
import pandas as pd

import kalmanac as km


def cases(shared, kind):
    """Every case of one kind, by name."""
    found = {path.stem: json.loads(path.read_text()) for path in sorted((shared / "reference" / kind).glob("*.json"))}
    assert found
    return found


def table(shared, source):
    """Inline numbers as an array, or the named columns of a data file as a table."""
    if not isinstance(source, dict):
        return np.array(source, float)
    frame = pd.read_csv(shared / "data" / source["file"])[source["columns"]].astype(float)
    return (frame - frame.mean()) / frame.std() if source.get("zscore") else frame


def data(shared, case):
    """The y of a case."""
    y = table(shared, case.get("data") or case["y"])
    return np.log(y) if case.get("transform") == "log" else y


def each(shared, kind, subtests):
    """Yield every case with the context that reports it as a test of its own."""
    for name, case in cases(shared, kind).items():
        yield case, subtests.test(name)


def marss(shared, case):
    """The model, y and covariates of a MARSS case."""
    options, covariates = dict(case["model"]), {}
    for letter in "cd":
        if letter in case:
            columns = pd.DataFrame(table(shared, case[letter]))
            columns = columns if isinstance(case[letter], dict) else columns.rename(columns=lambda i: str(i + 1))
            options[letter] = list(columns)
            covariates |= dict(columns.items())
    model = km.DFA(trends=options.pop("m", 1), **options) if case["form"] == "dfa" else km.MARSS(**options)
    return model, data(shared, case), pd.DataFrame(covariates) if covariates else None


def fits(shared, case):
    """The model, y and covariates of a structural, ARIMA or custom case."""
    options, y = dict(case["model"]), data(shared, case)
    kind, covariates = options.pop("kind"), pd.DataFrame(case["regressors"]) if "regressors" in case else None
    if kind != "custom":
        return {"structural": km.Structural, "arima": km.ARIMA}[kind](**options), y, covariates
    spread = np.diag(np.nanvar(np.asarray(y), axis=0))
    starts = {"obs_cov": spread / 2, "state_cov": spread / 1000}
    params = {name: km.parameters.Covariance(starts[name]) for name in options["free"]}
    fixed = {name: np.array(value) for name, value in options["system"].items()}
    return km.Custom(lambda values: km.StateSpace(**fixed, **values), params), y, None


def idem(shared, case):
    """The model and the table of an IDEM case."""
    rows = pd.read_csv(shared / "data" / case["file"])
    rows = rows.drop(rows.query(case["drop_rows"]).index) if case["drop_rows"] else rows
    options = ("basis", "offset_basis", "bounds", "grid", "rule", "covariates", "initial_var")
    return km.IDEM(**{name: case[name] for name in options}), rows
