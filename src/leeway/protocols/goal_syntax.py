"""Reading metrics and goals as clinicians write them."""

import re

from leeway.model.goal import Goal, Metric, Statistic
from leeway.support.errors import InputError

_NUMBER = r"(\d{1,9}(?:[.,]\d{1,9})?|[.,]\d{1,9})"
_UNIT = r"(c?gy|%|cc)"
_METRIC = re.compile(rf"(?:d?(min|max|mean)|([dv]){_NUMBER}{_UNIT}?)(?:\[{_UNIT}\])?")
_GOAL = re.compile(rf"([^<>=]+)(<=?|>=?){_NUMBER}{_UNIT}?")
_GY_PER = {"gy": 1.0, "cgy": 0.01}
_METRIC_EXAMPLES = "Dmin, Dmax, Dmean, D95%, D2cc, V60Gy or V60Gy[cc]"
_GOAL_EXAMPLES = '"D98% >= 74 Gy", "V60Gy <= 20%", "D2cc <= 70 Gy" or "Dmean <= 30 Gy"'


def parse_metric(text: str) -> Metric:
    try:
        metric, unit = _metric_and_unit(_squeezed(text), None)
        if unit == "cgy":
            raise ValueError("doses are reported in Gy")
    except ValueError as cause:
        raise InputError(f'Cannot read the metric "{text}": {cause}. Write it like {_METRIC_EXAMPLES}.') from None
    return metric


def parse_goal(text: str) -> Goal:
    try:
        return _goal(_squeezed(text))
    except ValueError as cause:
        raise InputError(f'Cannot read the goal "{text}": {cause}. Write it like {_GOAL_EXAMPLES}.') from None


def _squeezed(text: str) -> str:
    if re.search(r"\d\s+\d", text):
        raise ValueError("a number has a space in it")
    squeezed = "".join(text.lower().split())
    for written, plain in (("≥", ">="), ("≤", "<="), ("cm³", "cc"), ("cm3", "cc"), ("ml", "cc"), ("(rbe)", "")):
        squeezed = squeezed.replace(written, plain)
    return squeezed


def _number(text: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise ValueError(f"the comma in {text} could mark thousands or decimals")
    return float(text.replace(",", "."))


def _goal(text: str) -> Goal:
    match = _GOAL.fullmatch(text)
    if not match:
        raise ValueError("it is not a metric, then <= or >=, then a limit")
    metric, unit = _metric_and_unit(match[1], match[4])
    if unit is None:
        raise ValueError("the limit has no unit")
    goal = Goal(metric, match[2].startswith("<"), round(_number(match[3]) * _GY_PER.get(unit, 1.0), 9))
    if unit == "%" and goal.limit > 100:
        raise ValueError("a volume cannot exceed 100%")
    if metric.statistic is (Statistic.MIN if goal.is_upper else Statistic.MAX):
        raise ValueError("Dmin takes >= and Dmax takes <=")
    if goal.dose_gy == 0:
        raise ValueError("the dose must be above 0 Gy")
    return goal


def _metric_and_unit(text: str, limit_unit: str | None) -> tuple[Metric, str | None]:
    """The metric, and the unit of its value from Mayo brackets or from the limit."""
    match = _METRIC.fullmatch(text)
    if not match:
        raise ValueError("the metric is unknown")
    word, letter, number, argument_unit, bracket_unit = match.groups()
    if bracket_unit and limit_unit and bracket_unit != limit_unit:
        raise ValueError("the limit has two different units")
    unit = bracket_unit or limit_unit
    if letter == "v":
        if argument_unit not in _GY_PER:
            raise ValueError("V needs a dose in Gy or cGy")
        if unit in _GY_PER:
            raise ValueError("V is a volume, in % or cc")
        return Metric(Statistic.VOLUME_AT_DOSE, round(_number(number) * _GY_PER[argument_unit], 9), unit == "cc"), unit
    if unit is not None and unit not in _GY_PER:
        raise ValueError("D is a dose, in Gy or cGy")
    if word:
        return Metric(Statistic(f"D{word}")), unit
    if argument_unit not in ("%", "cc"):
        raise ValueError("D needs a volume in % or cc")
    if argument_unit == "%" and _number(number) > 100:
        raise ValueError("a volume cannot exceed 100%")
    return Metric(Statistic.DOSE_AT_VOLUME, _number(number), argument_unit == "cc"), unit
