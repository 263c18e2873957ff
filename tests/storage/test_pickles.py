"""What users pickled with earlier releases, whose classes lay in other modules."""

import pickle
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

from botorch_nlc import Settings, Status, minimize
from tests.helpers import HS71_OPTIMUM, hs71, hs71_outputs

ROOT = Path(__file__).parents[2]
FIXTURES = [ROOT / f"tests/fixtures/result_and_settings_{v}.pickle" for v in ("0.1.0", "b3a6c8e")]
releases = pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.stem[20:])


@releases
def test_a_result_loads_whole(fixture):
    result = pickle.loads(fixture.read_bytes())["result"]
    assert result.status is Status.CONVERGED and result.fun == pytest.approx(HS71_OPTIMUM)
    history = replace(result.history)  # Fails if a field has been added with no default.
    assert len(history) == result.nfev and not history.failed.any()
    assert np.array_equal(history.jacobian, [hs71_outputs(x)[1] for x in history.x])
    assert "evaluations" in repr(result)


@releases
def test_settings_load_and_drive_a_run(fixture):
    stored = pickle.loads(fixture.read_bytes())
    assert stored["settings"].region_size == 9 and stored["paper"] == Settings.paper()
    assert asdict(replace(stored["settings"])).keys() >= vars(stored["settings"]).keys()
    assert minimize(**hs71(), settings=stored["settings"]).success


def test_a_result_that_prints_on_one_screen_loads_whole():
    result = pickle.loads((ROOT / "tests/fixtures/result_0.2.0.pickle").read_bytes())
    assert "constraints[0][1] equal" in str(result) and len(result.history) == result.nfev
    assert minimize(**hs71(), warm_start=result).fun == pytest.approx(HS71_OPTIMUM)


def test_a_fit_loads_whole():
    """It is of a line through (0, 1), (1, 2), (2, 5) and (3, 6)."""
    fit = pickle.loads((ROOT / "tests/fixtures/result_of_a_fit_0.3.0.pickle").read_bytes())
    line, covariance = np.polyfit([0, 1, 2, 3], [1, 2, 5, 6], 1, cov=True)
    np.testing.assert_allclose(fit.x, line, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-6)
    assert fit.ending is Status.CONVERGED and len(replace(fit.history)) == fit.nfev
    assert "[0] 1.8 +/- 0.283" in str(fit)


def test_a_pickle_loads_in_a_process_that_has_imported_nothing():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['optima'][0].status.name)"
    run = subprocess.run(
        [sys.executable, "-c", script],
        input=FIXTURES[1].read_bytes(),
        capture_output=True,
        check=True,
        cwd=ROOT,
    )
    assert run.stdout.strip() == b"CONVERGED"
