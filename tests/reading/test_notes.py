"""Which of a log's notes bear on the model."""

import pytest

import sysid
from sysid.reading.notes import model_warnings

TEXT = "Oven\nt,x\n0,1\n1,-999\n2,3\n3,2\n"


def test_the_warnings_are_known_from_the_notes_alone(read):
    with pytest.warns(UserWarning, match="far from") as caught:
        log = read(TEXT)
    copy = sysid.Log(log.states, notes=list(log.notes))
    assert len(log.notes) > 1
    assert model_warnings(copy) == [str(warning.message) for warning in caught]


def test_plain_notes_are_no_warnings(silently):
    assert model_warnings(silently(TEXT, missing=-999)) == []
