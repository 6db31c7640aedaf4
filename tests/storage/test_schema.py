"""The saved names cover the classes that they point to."""

from inspect import signature

import pytest

from skhsmm._storage import _schema


@pytest.mark.parametrize("name", _schema.RECORDS)
def test_every_field_has_a_saved_name(name):
    record = _schema.RECORDS[name]
    kind = _schema._imported(record.home)
    assert sorted(record.attributes.values()) == sorted(signature(kind).parameters)
