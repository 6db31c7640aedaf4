"""Writes the fixtures that this format version lacks: ``python -m tests.saved.make``."""

import json
import pickle
from pathlib import Path

from sklearn.base import clone

import skhsmm
from skhsmm._storage._schema import VERSION
from tests.saved.cases import (
    CASES,
    DATA,
    LEVEL,
    answers,
    answers_after_more_pieces,
    bare_objects,
    classifier,
    classifier_answers,
    data_of,
    from_params,
    grid_search,
    in_pieces,
    search_answers,
    waveform_answers,
    waveform_models,
)

FOLDER = Path(__file__).with_name(f"v{VERSION}")


def fitted(name):
    if name == "from_params":
        return from_params()
    estimator, X, options = CASES[name]
    return clone(estimator).fit(X, **options)


def write_model(name):
    model, path = fitted(name), FOLDER / f"{name}.skhsmm"
    model.save(path)
    path.with_suffix(".pickle").write_bytes(pickle.dumps(model))
    path.with_suffix(".json").write_text(json.dumps(answers(model, data_of(name))) + "\n")


def write_pickle(name, make, answers_of=None):
    if not (path := FOLDER / f"{name}.pickle").exists():
        path.write_bytes(pickle.dumps(make()))
    if answers_of is not None and not (record := path.with_suffix(".json")).exists():
        record.write_text(json.dumps(answers_of(pickle.loads(path.read_bytes()))) + "\n")


def write_waveform_models():
    (folder := FOLDER / "waveforms").mkdir(exist_ok=True)
    for name, model in waveform_models().items():
        if not (path := folder / f"{name}.skhsmm").exists():
            model.save(path)
        write_pickle(f"waveforms/{name}", lambda model=model: model, waveform_answers)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in (*CASES, "from_params"):
        if not (FOLDER / f"{name}.skhsmm").exists():
            write_model(name)
    write_pickle(
        "OnlineFilter", lambda: skhsmm.load(FOLDER / "ApproxHSMM.skhsmm").stream(DATA[:100])
    )
    write_pickle("bare", bare_objects)
    write_pickle("MemoryFilter", lambda: skhsmm.load(FOLDER / "memory.skhsmm").stream(LEVEL[:100]))
    write_pickle("HSMMClassifier", classifier, classifier_answers)
    write_pickle("pieces", in_pieces, answers_after_more_pieces)
    write_pickle("GridSearchCV", grid_search, search_answers)
    write_waveform_models()
