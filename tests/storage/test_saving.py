"""Saved models load whole, in any later release, and a file can do no harm."""

import dataclasses
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from every_model import EXAMPLES, fitted
from numpy.testing import assert_allclose
from saved_models import VARIANTS, answers

import smsurv
from smsurv._saved import RECORDS
from smsurv.formula import _expression
from smsurv.storage import _container

HERE = Path(__file__).parent
KEPT = sorted(HERE.glob("format*/*.smsurv"))
# The warning of a whole step baseline has a test of its own.
pytestmark = pytest.mark.filterwarnings("ignore:.*can disclose patients")


def assert_answers(found, expected):
    assert found["names"] == expected["names"]
    for key in found.keys() - {"names"}:
        assert_allclose(found[key], expected[key], rtol=1e-7, atol=1e-12, err_msg=key)


@pytest.mark.slow
def test_a_new_process_gives_the_same_answers(tmp_path):
    expected = {}
    for name, (fit, request) in VARIANTS.items():
        res = fit()
        res.save(tmp_path / name, include_groups=True)
        expected[name] = answers(res, request), str(res.summary())
    script = (
        "import json, sys, smsurv; from saved_models import VARIANTS, answers\n"
        "found = {name: smsurv.load(f'{sys.argv[1]}/{name}') for name in VARIANTS}\n"
        "print(json.dumps({name: (answers(res, VARIANTS[name][1]), str(res.summary()))"
        " for name, res in found.items()}))"
    )
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(HERE.parent), *sys.path])}
    run = subprocess.run(
        [sys.executable, "-c", script, tmp_path], capture_output=True, text=True, env=environment
    )
    assert run.returncode == 0, run.stderr
    for name, (found, summary) in json.loads(run.stdout).items():
        assert_answers(found, expected[name][0])
        assert summary == expected[name][1]


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_the_kept_files_of_every_format(path, tmp_path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    smsurv.load(path).save(tmp_path / "again", include_groups=True)
    for res in (smsurv.load(path), smsurv.SurvivalResults.load(tmp_path / "again")):
        assert_answers(answers(res, expected["request"]), expected)
        assert res._record.description.title in str(res.summary())


def test_the_kept_files_hold_every_record_and_the_records_every_field():
    assert {path.parent.name for path in KEPT} == {
        f"format{n + 1}" for n in range(_container.VERSION)
    }
    documents = "".join(json.dumps(_container.read(path)[0]) for path in KEPT)
    assert [tag for tag in RECORDS if f'"type": "{tag}"' not in documents] == ["module"]
    # Exposure records are patients' data, for which a file must have no place.
    withheld = {"lagged_sum": ["records"]}
    for tag, form in RECORDS.items():
        if dataclasses.is_dataclass(form.kind):
            names = [*form.attributes.values(), *withheld.get(tag, [])]
            assert sorted(names) == sorted(field.name for field in dataclasses.fields(form.kind))


def test_a_dynamic_prediction_after_loading(tmp_path):
    res = fitted("JointFrailtyModel")
    history = EXAMPLES["JointFrailtyModel"].data.query("event == 1 and stop < 1")
    res.save(tmp_path / "model")
    frames = [
        own.get_dynamic_prediction(history, [2]).summary_frame()
        for own in (res, smsurv.load(tmp_path / "model"))
    ]
    pd.testing.assert_frame_equal(*frames)


@pytest.mark.parametrize("term", ["re(centre)", "frailty(centre)"])
def test_no_rows_and_no_group_labels(tmp_path, term):
    data = EXAMPLES["HazardModel"].data.assign(
        centre=lambda d: "secret" + (d["id"] % 6).astype(str)
    )
    res, path, new = (
        EXAMPLES["HazardModel"].fit(data, f"t + x + {term}"),
        tmp_path / "model",
        {"x": [60], "centre": ["secret1"]},
    )
    res.save(path)
    content = path.read_bytes()
    assert (
        b"secret" not in content
        and sum(value.tobytes() in content for value in data["x"].to_numpy()) < 3
    )
    loaded = smsurv.load(path)
    assert_allclose(
        loaded.get_prediction(new, [1]).conf_int(), res.get_prediction(new, [1]).conf_int()
    )
    with pytest.raises(ValueError, match="include_groups=True"):
        loaded.predict(new, [1], frailty="group")
    with pytest.raises(AttributeError, match="include_groups=True"):
        _ = loaded.random_effects
    res.save(path, include_groups=True)
    pd.testing.assert_series_equal(
        smsurv.load(path).random_effects, res.random_effects, check_index_type=False
    )


def test_what_formulas_may_use(tmp_path):
    data, path = EXAMPLES["HazardModel"].data, tmp_path / "model"
    right = "bs(t, df=4) + pd.cut(age, [0, 60, 75, 100]) + I(stage.isin(['I'])) + scale(year)"
    right += """ + I(sex != "O'Neil"):x"""
    res = smsurv.HazardModel.from_formula(f"Surv(t, dead == 1) ~ {right}", data).fit()
    res.save(path)
    assert_allclose(smsurv.load(path).predict(data[:5]), res.predict(data[:5]))

    def mine(x):
        return x / 2

    with pytest.raises(ValueError, match="cannot be saved.*function mine.*column of the data"):
        smsurv.HazardModel.from_formula("Surv(t, dead) ~ mine(x)", data).fit().save(path)
    assert smsurv.load(path).llf == res.llf and [own.name for own in tmp_path.iterdir()] == [
        "model"
    ]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model"
    fitted("HazardModel").save(path)
    before = path.read_bytes()

    def full(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        fitted("CoxModel").save(path)
    assert path.read_bytes() == before and len(list(tmp_path.iterdir())) == 1


def nodes_of(document):
    if isinstance(document, dict | list):
        yield document
        for child in document.values() if isinstance(document, dict) else document:
            yield from nodes_of(child)


def no_values(**values):
    return {"type": "dict", "keys": list(values), "values": list(values.values())}


@pytest.mark.parametrize(
    "change",
    [
        *(
            {"source": source}
            for source in [
                "open('made', 'w')",
                "__import__('os').getcwd()",
                "np.load('x')",
                "np.ma.log(_c0)",
                "I(np)",
                "_c0.to_csv('made')",
                "_c0.apply('to_csv')",
                "_c0.__class__",
                "(lambda: 1)()",
                "[x for x in _c0]",
                "Q('x')",
                "np.log(_c0, out=_c0)",
                "center(_c0, 'a\"]')",
                "_c0 + 9 ** 9 ** 9",
                "_c0 + [0] * 10000000000",
                "_c0  # comment",
            ]
        ),
        {"values": no_values(log={"type": "module", "name": "this"})},
        {"values": no_values(__builtins__=1)},
    ],
    ids=str,
)
def test_code_in_a_file_is_refused_before_it_is_evaluated(tmp_path, monkeypatch, change):
    document, arrays = _container.read(HERE / "format1" / "HazardModel.smsurv")
    node = next(n for n in nodes_of(document) if isinstance(n, dict) and n.get("source") == "_c0")
    node.update(change)
    _container.write(tmp_path / "model", document, arrays)
    monkeypatch.setattr(_expression, "stateful_eval", lambda *_: pytest.fail("evaluated"))
    with pytest.raises(ValueError, match="refused.*a saved model may not"):
        smsurv.load(tmp_path / "model")


def test_damaged_files(tmp_path, monkeypatch):
    content, path = (HERE / "format1" / "CoxModel.smsurv").read_bytes(), tmp_path / "model"
    for damaged, message in [
        (content[:-1], "is truncated"),
        (content[:20], "truncated"),
        (content + b"\n", "altered"),
        (content.replace(b"Cox model", b"Box model"), "checksum differs"),
        (content.replace(b'"version": 1', b'"version": 9'), "newer smsurv.*Upgrade"),
        (pickle.dumps([1]), "not a model saved by smsurv"),
        (b"", "not a model saved by smsurv"),
    ]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=message):
            smsurv.load(path)
    path.write_bytes(content)
    monkeypatch.setattr(_container, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="too large"):
        smsurv.load(path)


def test_any_changed_byte_is_noticed(tmp_path):
    content, path, rng = KEPT[0].read_bytes(), tmp_path / "model", np.random.default_rng(0)
    for place in [*range(130), *rng.integers(len(content), size=200)]:
        path.write_bytes(
            content[:place] + bytes([content[place] ^ rng.integers(1, 256)]) + content[place + 1 :]
        )
        with pytest.raises(ValueError, match="model"):
            smsurv.load(path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_documents_altered_under_a_valid_checksum(tmp_path, monkeypatch):
    """Loading gives results or a ValueError, and predicting never ends the process."""
    monkeypatch.setattr(os, "fsync", lambda _: None)
    rng, outcomes = np.random.default_rng(1), set()
    junk = [
        None,
        -1,
        0,
        3,
        10**30,
        1.5,
        "",
        "x",
        [],
        [[]],
        {},
        {"type": "tuple", "items": []},
        True,
    ]
    for path in rng.choice(KEPT, 400):
        document, arrays = _container.read(path)
        nodes = [node for node in nodes_of(document) if len(node)]
        node = nodes[rng.integers(len(nodes))]
        key = (list(node) if isinstance(node, dict) else range(len(node)))[rng.integers(len(node))]
        node[key] = junk[rng.integers(len(junk))]
        _container.write(tmp_path / "model", document, arrays)
        try:
            res = smsurv.load(tmp_path / "model")
        except ValueError as error:
            assert "not a valid saved model" in str(error)
            outcomes.add("refused")
            continue
        try:
            answers(res, VARIANTS[path.stem][1])
            outcomes.add("answered")
        except (
            ValueError,
            TypeError,
            LookupError,
            AttributeError,
            ArithmeticError,
            AssertionError,
        ):
            outcomes.add("raised")
    assert outcomes >= {"refused", "answered"}


def test_a_first_format_file_that_negates_integers_predicts_as_it_did():
    model = smsurv.load(HERE / "integer_bits.format1")
    rows = pd.DataFrame({"z": [0, 1], "k": [3, 5], "id": [7, 8]})
    with pytest.warns(Warning, match="flips their bits"):
        survival = model.predict(rows, [1], "survival")
    assert_allclose(np.ravel(survival), [0.8571827754129004, 0.8810996541078665], rtol=1e-9)
