import json
from pathlib import Path

import jax
import pandas as pd
import pytest
from surpyval.datasets import load_sae


@pytest.fixture
def automotive(command):
    """The 31 field records of Krivtsov and Case (1999), in which c = 0 is a failure."""
    data = load_sae()
    pd.DataFrame({"time": data["x"], "failed": data["c"] == 0}).to_csv("cars.csv", index=False)


def test_plan_on_field_records(command, automotive):
    with jax.enable_x64(False):  # As in a fresh process.
        outcome = command("plan cars.csv --failure-cost 20 --planned-cost 1 --json --out plan.csv")
    plan = json.loads(outcome.out)
    assert plan["parameters"] == pytest.approx({"shape": 1.1544267, "scale": 134651.04}, rel=1e-7)
    assert plan["log_likelihood"] == pytest.approx(-128.973832, abs=1e-6)
    assert plan["replace_at"] == pytest.approx(56940.13, rel=2e-7)
    assert plan["cost_rate"] == pytest.approx(1.4262213e-4, rel=1e-7)
    assert (plan["units"], plan["status"]) == (31, "ok")
    assert list(pd.read_csv("plan.csv")["replace_at"]) == pytest.approx([plan["replace_at"]], rel=1e-14)
    assert "Replace at age 56940.13," in command("plan cars.csv --failure-cost 20 --planned-cost 1").out


def test_running_to_failure_is_valid_json(command, automotive):
    text = command("plan cars.csv --failure-cost 1 --planned-cost 1 --json").out
    plan = json.loads(text, parse_constant=pytest.fail)
    assert (plan["replace_at"], plan["status"]) == (None, "run_to_failure")
    assert plan["cost_rate"] == pytest.approx(1 / plan["mean_life"], rel=1e-7)


def test_fit_uses_counts(command):
    Path("a.csv").write_text("time,failed,count\n1,1,1\n2,1,1\n3,1,1\n4,1,1\n5,1,1\n6,0,100\n")
    fitted = json.loads(command("fit a.csv --json").out)
    assert fitted["parameters"] == pytest.approx({"shape": 1.21554, "scale": 71.832}, rel=1e-5)


def test_fit_uses_entry_and_points_out_unused_columns(command):
    Path("a.csv").write_text("time,failed,entry,counts\n5,1,1,9\n7,1,3,9\n4,0,2,9\n")
    outcome = command("fit a.csv --family exponential --json")
    assert json.loads(outcome.out)["parameters"] == pytest.approx({"rate": 2 / (4 + 4 + 2)}, rel=1e-9)
    assert "'counts' is not used; is it 'count'?" in outcome.err


def test_no_finite_estimate_is_a_message(command):
    Path("a.csv").write_text("time,failed\n1,0\n2,0\n3,0\n4,0\n5,1\n")
    assert "no finite" in command("fit a.csv").refusal.lower()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--failure-cost 5", "--planned-cost"),
        ("--failure-cost five --planned-cost 1", "--failure-cost"),
        ("--failure-cost -5 --planned-cost 1", "failure_cost"),
        ("--failure-cost nan --planned-cost 1", "failure_cost"),
        ("--failure-cost 5 --planned-cost 1 --family wiebull", "did you mean 'weibull'"),
        ("--failure-cost 5 --planned-cost 1 --out cars.csv", "this is the input file"),
    ],
)
def test_plan_refusals(command, automotive, options, message):
    assert message in command(f"plan cars.csv {options}").refusal
