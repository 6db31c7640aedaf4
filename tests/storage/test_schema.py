"""The saved names cover the classes that they point to."""

from inspect import signature

import pytest

from skhsmm import EMApproxHSMM
from skhsmm._storage import _schema, pack


@pytest.mark.parametrize("name", _schema.RECORDS)
def test_every_field_has_a_saved_name(name):
    record = _schema.RECORDS[name]
    kind = _schema._imported(record.home)
    assert sorted(record.attributes.values()) == sorted(signature(kind).parameters)


@pytest.mark.parametrize("version", [2, 3])
def test_an_argument_that_an_earlier_version_lacks_gets_the_default_of_that_time(version):
    stored = pack({"arguments": {"n_states": 2, "dwell": "poisson"}, "fitted": {}, "attached": {}})
    model = object.__new__(EMApproxHSMM)
    model.__setstate__(stored | {"version": version})
    assert (model.emission, model.dwell, model.initial) == ("gaussian", "poisson", "stationary")
