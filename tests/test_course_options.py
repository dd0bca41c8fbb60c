"""A probability to aim for, the percentile doses, a trade-off and a course's errors, by every way in. Nothing plans."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

import leeway
from leeway.cli import planning, reading
from leeway.client import Client
from leeway.model.choices import Method
from leeway.protocols.file import load_protocol
from leeway.protocols.write import protocol_text
from leeway.results.schema import MIN_MAX_NAMES, PERCENTILE_NAMES, dose_file, plan_file
from leeway.service.repeats import is_same_task
from leeway.service.tasks import work_of
from leeway.support.toml_file import TomlFile
from leeway.v1 import job_pb2, service_pb2
from leeway.workflows.api import plan_options
from leeway.workflows.send import files_to_send

COURSE = """\
format = 1
fractions = 5
probability = 0.9
[setup_error]
random_sigma_mm = [1, 2, 3]
rotation_sigma_deg = 1.5
range_sigma_percent = 1.5
[roles.ptv]
prescription_gy = 30
alpha_beta_gy = 10
"""
WORKFLOWS = {
    "plan": "plan.plan_case",
    "compare": "compare.compare_methods",
    "cohort": "cohort.plan_cohort",
    "evaluate": "evaluate.evaluate_case",
}


class ReachedError(Exception):
    """Carries the arguments of the call that it takes the place of."""


def reached(*arguments):
    raise ReachedError(*arguments)


def file_of(text):
    return TomlFile("p", "protocol", text.encode())


def invoke(command, *arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def options_of(monkeypatch, tmp_path):
    """What a command's flags lead to. For `submit`, that is what the server makes of the task."""
    for work in WORKFLOWS.values():
        monkeypatch.setattr(f"leeway.workflows.{work}", reached)
    monkeypatch.setattr(planning, "start_logging", lambda level: None)
    info = service_pb2.GetServerInfoResponse(protocol_names=["prostate"])
    monkeypatch.setattr("leeway.client.link.Link.call", lambda *_: info)
    monkeypatch.setattr(Client, "_run", reached)

    def run(command, *flags):
        server = ["--server", "localhost:1"] * (command == "submit")
        with pytest.raises(ReachedError) as call:
            invoke(getattr(planning, command), tmp_path, "-o", tmp_path / "out", *server, *flags)
        return work_of(call.value.args[1]).args[0] if server else call.value.args[2]

    return run


def refusal(function, *arguments, **keywords):
    with pytest.raises(leeway.InputError) as fault:
        function(*arguments, **keywords)
    return str(fault.value)


@pytest.mark.parametrize("command", [*WORKFLOWS, "submit"])
def test_a_command_passes_the_options_on(command, options_of):
    chosen, default = options_of(command, "--probability", "0.85", "--percentile-doses"), options_of(command)
    assert (chosen.protocol.aim, chosen.percentile_doses) == (0.85, True)
    assert (default.protocol.probability, default.percentile_doses, default.trade_off) == (None, False, ())


@pytest.mark.parametrize("command", ["plan", "submit"])
def test_the_flag_replaces_the_protocols_aim_and_1_switches_it_off(command, options_of, tmp_path):
    (tmp_path / "p.toml").write_text(COURSE)
    flags = ([], ["--probability", "0.1"], ["--probability", "1"])
    protocols = [options_of(command, "--protocol", tmp_path / "p.toml", *more).protocol for more in flags]
    assert [protocol.aim for protocol in protocols] == [0.9, 0.1, None]
    assert [load_protocol(file_of(protocol_text(protocol))).aim for protocol in protocols] == [0.9, 0.1, None]


@pytest.mark.parametrize("kind", ["plan", "compare", "evaluate"])
def test_every_kind_of_task_has_the_options(kind):
    options = work_of(job_pb2.Task(**{kind: {"probability": 0.8, "percentile_doses": True}})).args[0]
    assert (options.protocol.aim, options.percentile_doses) == (0.8, True)
    assert not is_same_task(job_pb2.Task(**{kind: {}}), job_pb2.Task(**{kind: {"probability": 0.8}}))


@pytest.mark.parametrize(
    ("value", "in_toml"),
    [
        (90, "90"),
        (0, "0"),
        (0.05, "0.05"),
        (1.0000001, "1.0000001"),
        (np.nan, "nan"),
        (np.inf, "inf"),
        ("90%", '"90%"'),
    ],
)
def test_a_bad_probability_gets_the_same_error_everywhere(value, in_toml, options_of, tmp_path):
    message = refusal(leeway.plan, tmp_path, tmp_path / "out", probability=value)
    assert f"a probability of {in_toml}. Give a share, such as 0.9" in message
    for command in ("plan", "submit"):
        assert refusal(options_of, command, "--probability", value) == message
    with Client("localhost:1") as client:  # whose calls are replaced
        assert refusal(client.plan, tmp_path, tmp_path / "out", probability=value) == message
    assert refusal(load_protocol, file_of(COURSE.replace("0.9", in_toml))).endswith(f"line 3: {message}")
    if not isinstance(value, str):
        assert refusal(work_of, job_pb2.Task(plan={"probability": value})) == message
        assert refusal(work_of, job_pb2.Task(plan={"protocol": {"fractions": 5, "probability": value}})).endswith(
            message
        )


@pytest.mark.parametrize("value", [True, False, np.True_, "0.9", "", [0.9], 10**400])
def test_a_probability_from_python_must_be_a_number(value):
    assert "Give a share, such as 0.9" in refusal(plan_options, probability=value)


def test_a_trade_off_is_sorted_and_has_each_probability_once(options_of):
    expected = (0.7, 0.8, 0.9)
    assert options_of("compare", "--trade-off", "0.9, .7,0.8,0.90").trade_off == expected
    assert plan_options(trade_off=np.array([0.8, 0.9, 0.7])).trade_off == expected
    assert work_of(job_pb2.Task(compare={"trade_off": [0.9, 0.8, 0.7]})).args[0].trade_off == expected
    assert len(plan_options(trade_off=np.linspace(0.2, 0.9, 8)).trade_off) == 8


@pytest.mark.parametrize(
    ("shares", "words"),
    [([70, 80], "of 70. Give a share"), ([0.9, 1], "below 1"), ([n / 10 for n in range(1, 10)], "Keep at most 8")],
)
def test_a_bad_trade_off_gets_the_same_error_everywhere(shares, words, options_of, tmp_path):
    message = refusal(leeway.compare, tmp_path, tmp_path / "out", trade_off=shares)
    assert words in message
    assert refusal(options_of, "compare", "--trade-off", ",".join(map(str, shares))) == message
    assert refusal(work_of, job_pb2.Task(compare={"trade_off": shares})) == message


def test_a_trade_off_is_a_list_and_for_comparisons(options_of):
    for slip in ("0.7,0.8", 0.9):
        assert "Give a list of shares" in refusal(plan_options, trade_off=slip)
    for slip in ("", "0.7;0.8"):
        assert "Give a share" in refusal(options_of, "compare", "--trade-off", slip)
    assert "Only a comparison" in refusal(work_of, job_pb2.Task(plan={"trade_off": [0.9]}))


def test_a_cohort_is_described_by_what_is_set_alone(tmp_path):
    def described(text, **options):
        (tmp_path / "p.toml").write_text(text)
        return plan_options(protocol=tmp_path / "p.toml", **options).described()

    plain = re.sub(r"(?m)^(probability|\w+_sigma_\w+|alpha_beta_gy) .*\n", "", COURSE)
    before = described(plain)
    assert " ".join(before).startswith(
        "goals fractions method scenarios min_max plan axes sigma_mm bound_mm range_percent dose_gy"
    )
    assert before["fractions"] == 5
    assert described(plain.replace("[roles", "random_sigma_mm = 0\n[roles"), probability=1) == before
    differing = {key for key, value in described(COURSE, percentile_doses=True).items() if before.get(key) != value}
    errors = {"random_sigma_mm", "rotation_sigma_deg", "range_sigma_percent", "range_percent"}
    assert differing == {"goals", "probability", "percentile_doses", *errors}


def test_the_command_that_repeats_a_run_has_the_percentile_doses():
    for wanted in (False, True):
        options = plan_options(percentile_doses=wanted)
        for method in (Method.OPTIMIZED, None):
            assert ("--percentile-doses" in options.command(method, options.machine_for(None))) is wanted


def test_a_course_survives_being_written_without_the_fractions_of_its_case():
    protocol = load_protocol(file_of(COURSE))
    error = protocol.setup_error
    assert (error.rotation_sigma_deg, error.range_percent, protocol.roles[0].alpha_beta_gy) == ((1.5,) * 3, 3, 10)
    prepared = replace(protocol, setup_error=replace(error, fractions=37))
    assert load_protocol(file_of(protocol_text(prepared))) == protocol
    assert (
        replace(plan_options(), protocol=prepared).described() == replace(plan_options(), protocol=protocol).described()
    )


def test_a_template_shows_the_keys_as_comments_that_can_be_switched_on(tmp_path):
    assert invoke(reading.protocol, "-o", tmp_path / "p.toml").exit_code == 0
    text = (tmp_path / "p.toml").read_text()
    assert "alpha_beta_gy" in text
    assert load_protocol(file_of(text)) == load_protocol("prostate")
    protocol = load_protocol(file_of(re.sub(r"(?m)^# (\w+ = )", r"\1", text)))
    error = protocol.setup_error
    assert all([protocol.aim, *error.random_sigma_mm, *error.rotation_sigma_deg, error.range_sigma_percent])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("range_sigma_percent = 1.5", "range_sigma_percent = 0.035", "looks like a share"),
        ("range_sigma_percent = 1.5", "range_sigma_percent = 3.5\nrange_percent = 1", "inside its sigma"),
        ("0.9", "90%", "not valid TOML.*Give a share, such as 0.9"),
        ("0.9", "true", "line 3: Cannot aim for a probability of True"),
        ("0.9", "0,9", "Write decimals with a point"),
        ("probability", "probabilty", 'Did you mean "probability"'),
        ("alpha_beta_gy = 10", "probability = 0.9", "line 10.*move it to the table it belongs in"),
        ("[setup_error]\n", "", 'line 4: the key "random_sigma_mm" is unknown. Remove it, or move it'),
        ("random_sigma_mm", "random_mm", 'Did you mean "random_sigma_mm"'),
        ("rotation_sigma_deg", "rotation_deg", 'Did you mean "rotation_sigma_deg"'),
        ("alpha_beta_gy", "alpha_beta", 'Did you mean "alpha_beta_gy"'),
        ("[1, 2, 3]", "[1, 2]", "line 5.*Give one for all axes, or three"),
        ("[1, 2, 3]", "3 mm", "without a unit"),
        ("[1, 2, 3]", "[1, -2, 3]", "line 5.*greater than or equal to 0"),
        ("[1, 2, 3]", "16", "line 5.*less than or equal to 15"),
        ("deg = 1.5", "deg = 6", "line 6.*less than or equal to 5"),
        ("deg = 1.5", "deg = nan", "line 6.*finite number"),
        ("percent = 1.5", "percent = [1, 2, 3]", "line 7.*valid number"),
        ("gy = 10", "gy = 0", "line 10.*greater than or equal to 0.5"),
        ("gy = 10", "gy = true", "line 10.*valid number"),
        ("[roles", "fractions = 5\n[roles", 'the key "setup_error.fractions" is unknown. Remove it'),
    ],
)
def test_a_slip_in_a_key_is_refused_with_its_remedy(old, new, words):
    with pytest.raises(leeway.InputError, match=words):
        load_protocol(file_of(COURSE.replace(old, new)))


def test_the_percentile_doses_are_sent_after_their_plans():
    names = (*MIN_MAX_NAMES, *PERCENTILE_NAMES)
    doses = list(map(dose_file, names))
    result = SimpleNamespace(scenarios=[], derived_rois_file=None, min_max_files=doses[:2], percentile_files=doses[2:])
    assert files_to_send(result) == [*map(plan_file, names), *doses]
