"""What users pickled with release 0.1.0, whose classes lay in other modules."""

import pickle
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

from botorch_nlc import Settings, Status, minimize
from tests.helpers import HS71_OPTIMUM, hs71, hs71_outputs

FIXTURE = Path(__file__).parents[1] / "fixtures" / "result_and_settings_0.1.0.pickle"


def test_a_result_loads_whole():
    result = pickle.loads(FIXTURE.read_bytes())["result"]
    assert result.status is Status.CONVERGED and result.fun == pytest.approx(HS71_OPTIMUM)
    history = replace(result.history)  # Fails if a field has been added with no default.
    assert len(history) == result.nfev and not history.failed.any()
    assert np.array_equal(history.jacobian, [hs71_outputs(x)[1] for x in history.x])
    assert "evaluations" in repr(result)


def test_settings_load_and_drive_a_run():
    stored = pickle.loads(FIXTURE.read_bytes())
    assert stored["settings"].region_size == 9 and stored["paper"] == Settings.paper()
    assert asdict(replace(stored["settings"])).keys() >= vars(stored["settings"]).keys()
    assert minimize(**hs71(), settings=stored["settings"]).success
