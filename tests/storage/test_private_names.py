"""Saving and loading read private names of two libraries. These tests fail if one is renamed."""

import pickle
from enum import Enum

import cloudpickle
import pandas as pd
import pytest
import sklearn
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

from labelshift._formula.functions import PYTHON, ForeignCode, NativeUnpickler
from labelshift._storage import learners


def test_what_set_output_was_told_is_kept():
    """It is read from scikit-learn's `_sklearn_output_config`."""
    scaler = learners.together(*learners.apart(StandardScaler().set_output(transform="pandas")))
    assert isinstance(scaler.fit_transform([[0.0], [1.0]]), pd.DataFrame)


def test_what_was_requested_for_routing_is_kept():
    """It is read from scikit-learn's `_metadata_request`."""
    with sklearn.config_context(enable_metadata_routing=True):
        asking = Ridge().set_fit_request(sample_weight="w").set_score_request(sample_weight=False)
        routing = learners.together(*learners.apart(asking)).get_metadata_routing()
    assert routing.fit.requests == {"sample_weight": "w"}
    assert routing.score.requests == {"sample_weight": False}


def test_the_code_of_another_python_is_never_built():
    """The guard waits for cloudpickle's `_builtin_type`."""
    content = cloudpickle.dumps(lambda y: y + 1)
    assert NativeUnpickler(content, PYTHON).load()(1) == 2
    with pytest.raises(ForeignCode, match="CPython 2.7"):
        NativeUnpickler(content, "CPython 2.7").load()


@pytest.mark.parametrize("base", [object, Enum])
def test_a_class_that_was_pickled_by_value_is_never_rewritten(base):
    """The guard waits for `_make_skeleton_class`, `_make_skeleton_enum` and `_class_setstate`."""

    class Own(base):
        ONE = 1

        def method(self):
            return 1

    content, method = cloudpickle.dumps(Own), Own.method
    found = NativeUnpickler(content, PYTHON).load()
    assert Own.method is method and found.method(None) == 1
    assert (found is Own) == (base is Enum)
    key = cloudpickle.cloudpickle._DYNAMIC_CLASS_TRACKER_BY_CLASS[Own].encode()
    elsewhere = NativeUnpickler(content.replace(key, key[::-1]), PYTHON).load()
    assert elsewhere is not Own and elsewhere.method(None) == 1
    pickle.loads(content)
    assert Own.method is not method  # or cloudpickle has changed, and the guard can go
