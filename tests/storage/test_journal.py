import codecs
import json
import shutil
import signal
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from botorch_nlc import (
    EvaluationError,
    JournalError,
    LocalOptimizer,
    Settings,
    Status,
    minimize,
    read_journal,
)
from botorch_nlc.search import stepper
from botorch_nlc.storage import journal as journal_module
from tests.helpers import HS71_OPTIMUM, Counted, circle, circle_problem, hs71_outputs, needs_fork

ROOT = Path(__file__).parents[2]
FIXTURE = ROOT / "tests" / "fixtures" / "journal_v1.jsonl"
PROBLEM = {"bounds": [(1, 5)] * 4, "constraints": {1: (25, None), 2: (40, 40)}}


def solve(path, simulate=hs71_outputs, max_evals=None, **options):
    with LocalOptimizer([1, 5, 5, 1], journal=path, **PROBLEM | options) as optimizer:
        return optimizer.run(simulate, max_evals=max_evals)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """An uninterrupted run, and the bytes of its journal."""
    path = tmp_path_factory.mktemp("whole") / "run.jsonl"
    return solve(path), path.read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def test_the_format_is_strict_json_with_exact_floats(whole):
    result, data = whole
    header, *records = (json.loads(line, parse_constant=pytest.fail) for line in data.splitlines())
    assert (header["format"], header["version"]) == ("botorch_nlc.journal", 1)
    evaluations = [record for record in records if record["type"] == "evaluation"]
    for key in ("x", "values", "jacobian"):
        assert np.array_equal([e[key] for e in evaluations], getattr(result.history, key))


def test_a_journal_cut_anywhere_resumes_exactly(whole, path):
    result, data = whole
    ends = [i for i, byte in enumerate(data) if byte == ord("\n")]
    for cut in sorted({0, 5, 40, *ends[::2], *(i + 1 for i in ends), *(i - 7 for i in ends[1::2])}):
        path.write_bytes(data[:cut])
        stored = sum(
            data[a:b].startswith(b'\n{"type": "eval') for a, b in pairwise(ends) if b <= cut
        )
        simulate = Counted(hs71_outputs)
        solve(path, simulate)
        assert len(simulate.points) == result.nfev - stored
        assert path.read_bytes() == data


KILLER = """
import os, signal, sys
from tests.storage.test_journal import solve
import botorch_nlc.search.stepper as stepper
from tests.helpers import hs71_outputs

def die_at(function, count):
    def wrapper(*args):
        nonlocal count
        count -= 1
        if count == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*args)
    return wrapper

for where in ("simulate", "fit", "learn", "fsync"):
    for count in range(1, 6):
        if os.fork() == 0:
            simulate = die_at(hs71_outputs, count if where == "simulate" else 0)
            stepper.Stepper.fit = die_at(stepper.Stepper.fit, count * (where == "fit"))
            stepper.Stepper.learn = die_at(stepper.Stepper.learn, count if where == "learn" else 0)
            os.fsync = die_at(os.fsync, 2 * count if where == "fsync" else 0)

            def logged(x):
                answer = simulate(x)
                with open(f"{sys.argv[1]}/{where}{count}.paid", "ab") as paid:
                    paid.write(b"x")
                return answer

            solve(f"{sys.argv[1]}/{where}{count}.jsonl", logged)
            os._exit(0)
        assert os.WTERMSIG(os.wait()[1]) == signal.SIGKILL
"""


@needs_fork
def test_sigkill_at_many_points_loses_no_evaluation(whole, tmp_path):
    subprocess.run([sys.executable, "-c", KILLER, tmp_path], cwd=ROOT, check=True)
    journals = list(tmp_path.glob("*.jsonl"))
    assert len(journals) == 20
    for journal in journals:
        paid, simulate = journal.with_suffix(".paid"), Counted(hs71_outputs)
        solve(journal, simulate)
        assert len(simulate.points) + (paid.stat().st_size if paid.exists() else 0) == whole[0].nfev
        assert journal.read_bytes() == whole[1]


def test_resuming_fits_nothing_and_evaluates_nothing(whole, path, monkeypatch):
    path.write_bytes(whole[1])
    monkeypatch.setattr(stepper.Stepper, "propose", lambda *_: pytest.fail("a fit"))
    result = solve(path, lambda x: pytest.fail("an evaluation"))
    assert result.success and np.array_equal(result.x, whole[0].x)


@pytest.mark.parametrize(
    "change", [{"strategy": "lagrangian"}, {"settings": Settings(region_size=9)}]
)
def test_other_options_still_use_the_stored_evaluations(path, change):
    first, simulate = solve(path, max_evals=4), Counted(hs71_outputs)
    result = solve(path, simulate, **change)
    assert result.success and np.array_equal(result.history.x[:4], first.history.x)
    assert len(simulate.points) == result.nfev - 4 < 7


def test_a_noisy_run_resumes_exactly(tmp_path):
    for budget in (5, 9):
        resumed = solve(tmp_path / "a", max_evals=budget, value_noise=1e-4, gradient_noise="infer")
    plain = solve(None, max_evals=9, value_noise=1e-4, gradient_noise="infer")
    assert np.array_equal(resumed.history.x, plain.history.x)


def test_a_script_with_a_warm_start_can_run_again(path):
    def script(budget, journal):
        optimizer = LocalOptimizer([2, -0.5], constraints={1: (1, 1)}, journal=journal)
        for x in np.array([[1.0, 1.0], [0.0, -2.0]]):
            optimizer.tell(x, *circle(x))
        return optimizer, optimizer.run(circle, max_evals=budget).history.x

    old, _ = script(4, path)  # Still open: the new optimizer takes the journal over.
    assert np.array_equal(script(None, path)[1], script(None, None)[1])
    with pytest.raises(JournalError, match="taken over"):
        old.ask()


@pytest.mark.parametrize(
    "mangle",
    [
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: codecs.BOM_UTF8 + data,
        lambda data: b"\n" + data.replace(b"\n", b"\n \n\n"),
        lambda data: data.rstrip(),
        lambda data: data + b'{"type": "eval\r\n\r\n',
        lambda data: data + b"\0" * 50,
    ],
)
def test_harmless_variations_read_the_same(whole, path, mangle):
    path.write_bytes(mangle(b"".join(whole[1].splitlines(keepends=True)[:6])))
    simulate = Counted(hs71_outputs)
    assert np.array_equal(solve(path, simulate).history.x, whole[0].history.x)
    assert len(simulate.points) == whole[0].nfev - 3
    assert np.array_equal(read_journal(path).values, whole[0].history.values)


def without_line(data, number, instead=b""):
    lines = data.splitlines(keepends=True)
    return b"".join([*lines[: number - 1], instead, *lines[number:]])


@pytest.mark.parametrize(
    ("mangle", "options", "text"),
    [
        (bytes, {"bounds": [(1, 6)] * 4}, "another problem: it differs in bounds.* warm_start"),
        (bytes, {"constraints": {1: (24, None), 2: (40, 40)}}, "differs in constraints"),
        (lambda data: without_line(data, 4, b'{"type": "evalu\n'), {}, "damaged at line 4"),
        (lambda data: without_line(data, 4), {}, "damaged at line 5"),
        (lambda data: without_line(data, 4, b"[1]\n"), {}, "damaged at line 4"),
        (lambda data: data.replace(b'"radius"', b'"radios"', 1), {}, "damaged"),
        (lambda data: data.replace(b'"version": 1', b'"version": 2'), {}, "version 2"),
        (lambda data: data.replace(b'"version": 1', b'"version": 4'), {}, "version 4.*Upgrade"),
        (lambda data: b"my thesis", {}, "not a botorch_nlc journal"),
        (lambda data: data.decode().encode("utf-16"), {}, "not a botorch_nlc journal in UTF-8"),
    ],
)
def test_an_unusable_journal_is_refused_and_left_untouched(whole, path, mangle, options, text):
    path.write_bytes(mangle(whole[1]))
    with pytest.raises(JournalError, match=text):
        solve(path, lambda x: pytest.fail("an evaluation"), **options)
    assert path.read_bytes() == mangle(whole[1])


def test_a_journal_that_another_process_writes_is_refused_but_can_be_read(whole, path):
    pytest.importorskip("fcntl")
    path.write_bytes(whole[1])
    code = "import fcntl, sys; fcntl.flock(f := open(sys.argv[1]), fcntl.LOCK_EX); input('\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(JournalError, match="Another process"):
            solve(path)
        assert len(read_journal(path)) == whole[0].nfev
        writer.kill()
    assert solve(path).success and path.read_bytes() == whole[1]


def test_failures_are_stored_with_their_text(path):
    reason = 'line 1\nline "2" \u2028 é'

    def simulate(x):
        count = len(counted.points)
        if count == 2:
            raise EvaluationError(reason)
        return ([np.nan, np.inf, -np.inf], np.ones((3, 4))) if count == 3 else hs71_outputs(x)

    first = solve(path, counted := Counted(simulate))
    np.testing.assert_array_equal(read_journal(path).values, first.history.values)
    assert reason in [
        json.loads(line).get("reason") for line in path.read_text("utf-8").splitlines()
    ]
    assert solve(path, lambda x: pytest.fail("an evaluation")).history.failed.sum() == 2


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_reaches_the_caller_and_loses_nothing(path, error):
    def fun(x):
        if len(counted.points) == 4:
            raise error
        return x.sum()

    counted = Counted(fun)
    with pytest.raises(error) as caught:
        minimize(**circle_problem() | {"fun": counted}, journal=path)
    assert caught.value.partial_result.nfev == len(read_journal(path)) == 3
    result = minimize(**circle_problem() | {"fun": counted}, journal=path)
    assert np.array_equal(result.history.x, minimize(**circle_problem()).history.x)
    assert len(counted.points) == result.nfev + 1


def test_ctrl_c_waits_until_the_evaluation_is_stored(path, monkeypatch):
    append = journal_module.Journal.append

    def interrupted(self, record):
        signal.raise_signal(signal.SIGINT)
        append(self, record)

    monkeypatch.setattr(journal_module.Journal, "append", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(path)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(read_journal(path)) == 1


@pytest.mark.filterwarnings("ignore:No gradient is given")
@pytest.mark.parametrize("crash", [2, 3, 4, 5, 9])
def test_finite_differences_are_journalled_too(path, crash):
    def fun(x):
        if len(counted.points) == crash:
            raise ZeroDivisionError
        return x.sum()

    problem = circle_problem() | {"fun": (counted := Counted(fun)), "jac": "2-point"}
    with pytest.raises(ZeroDivisionError):
        minimize(**problem, journal=path)
    result = minimize(**problem, journal=path)
    assert result.success and len(counted.points) == result.nfev + 1


def test_a_version_1_journal_opens_whole(path):
    shutil.copy(FIXTURE, path)
    history = read_journal(path)
    assert history.failed.tolist() == [False, False, True, True, False]
    assert np.array_equal(history.values[4], hs71_outputs(history.x[4])[0])
    simulate = Counted(hs71_outputs)
    result = solve(path, simulate)
    assert result.status == Status.CONVERGED and result.fun == pytest.approx(HS71_OPTIMUM)
    assert len(simulate.points) == result.nfev - 5
    assert path.read_bytes().startswith(FIXTURE.read_bytes())


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data.rstrip() + b",", "at line .* not JSON at column .*Extra data"),
        (lambda data: data.rstrip()[:-1] + b",}\n", "at line .* not JSON at column"),
        (lambda data: data.decode().encode("utf-16"), "looks like UTF-16"),
        (lambda data: data.decode().encode("utf-32-be"), "looks like UTF-32"),
        (lambda data: data.rstrip()[:-1] + b', "by": "\xe9"}', "another encoding than UTF-8"),
        (lambda data: data.replace(b'"x0": [1.0', b'"x0": [NaN'), r"header .x0 must be finite"),
        (lambda data: data.replace(b'"lower": [1.0', b'"lower": [NaN'), "'lower' of its bounds"),
        (lambda data: data.replace(b'"version": 1', b'"version": "1"'), "without quotes"),
        (lambda data: data.replace(b'"version": 1,', b""), "lacks the key 'version'"),
        (lambda data: data.replace(b'"bounds"', b'"bound"'), "header .it lacks the key 'bounds'"),
        (lambda data: data.replace(b'"values"', b'"value"'), "line 2 .it lacks the key 'values'"),
    ],
)
def test_a_refusal_names_the_cause_and_drops_nothing(path, whole, spoil, cause):
    path.write_bytes(spoilt := spoil(whole[1]))
    with pytest.raises(JournalError, match=cause):
        solve(path, pytest.fail)
    assert path.read_bytes() == spoilt
