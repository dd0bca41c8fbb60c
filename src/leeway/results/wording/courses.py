"""The errors of a course, what the sets promise under them, and the probability that was aimed for, in words."""

from collections.abc import Sequence

from leeway.model.choices import Axes, Method
from leeway.model.setup_error import SetupError
from leeway.results.schema import MIN_MAX_NAMES, PERCENTILE_NAMES, Result
from leeway.results.wording.goals import listed
from leeway.support.text import percent

_EXPECTED, _P10, _P90 = PERCENTILE_NAMES
_LEAST, _GREATEST = MIN_MAX_NAMES
_NO_PATIENT = "No patient gets this dose."
_ESTIMATED = "It is a plain sum, not EQD2, from the sampling's estimate and not from the final engine."
# For each dose that is no scenario's: a caption, and a caveat.
SUMMARY_DOSES = {
    _LEAST: ("least dose over the scenarios", _NO_PATIENT),
    _GREATEST: ("greatest dose over the scenarios", _NO_PATIENT),
    _EXPECTED: ("mean dose over the courses", _ESTIMATED),
    _P10: ("10th percentile over the courses", f"{_ESTIMATED} {_NO_PATIENT}"),
    _P90: ("90th percentile over the courses", f"{_ESTIMATED} {_NO_PATIENT}"),
}


def setup_error_of(result: Result) -> SetupError:
    record = result.setup_error
    return SetupError(**vars(record) | {"axes": Axes(record.axes), "fractions": max(result.fractions, 1)})


def has_courses(result: Result) -> bool:
    """Whether a sampled course is more than one shift."""
    return not setup_error_of(result).is_a_shift_alone


def has_random_errors(result: Result) -> bool:
    return bool(setup_error_of(result).random_mm.any())


def is_blurred(result: Result) -> bool:
    """A single fraction has a random error, but no blur."""
    return any(setup_error_of(result).blur_mm)


def is_sized_by_aim(result: Result) -> bool:
    """Whether the sets are only as large as the aim needs, so that no goal limits them."""
    return (aim := result.probability.aim) is not None and aim.least_dose


def samples_in_words(result: Result) -> str:
    """What the probability counts, to follow a number."""
    is_on_a_line = result.setup_error.axes == Axes.AP
    if has_courses(result):
        return "simulated courses" + " with anterior-posterior errors" * is_on_a_line
    return f"random {'anterior-posterior ' * is_on_a_line}setup errors"


def samples_in_brief(result: Result) -> str:
    return "simulated courses" if has_courses(result) else "random errors"


def ranges_in_words(result: Result) -> str:
    """A clause on the samples' range errors."""
    error = result.setup_error
    if error.range_sigma_percent:
        return ", each with its own range error"
    return f", each also with ranges {error.range_percent:g}% too long and too short" * bool(error.range_percent)


def error_model_in_words(result: Result) -> str:
    error = setup_error_of(result)
    if error.is_a_shift_alone:
        sentences = [
            f"Setup errors are normal with sigma {', '.join(map(str, error.sigma_mm))} mm, cut off at "
            f"{', '.join(map(str, error.bound_mm))} mm (x, y, z){', along y only' * (error.axes is Axes.AP)}."
        ]
    else:
        sentences = _course_in_words(result, error)
    if error.range_sigma_percent:
        sentences.append(
            f"The range error is systematic, with sigma {error.range_sigma_percent:g}%, "
            f"cut off at {error.range_percent:g}%."
        )
    return " ".join(sentences)


def _course_in_words(result: Result, error: SetupError) -> list[str]:
    def per_axis(values: Sequence[float], unit: str) -> str:
        if error.axes is Axes.AP or len(set(values)) == 1:
            return f"{values[1]:g} {unit}"
        return f"{', '.join(f'{value:g}' for value in values)} {unit} (x, y, z)"

    sentences = [
        f"A course has one systematic shift with sigma {per_axis(error.sigma_mm, 'mm')}, "
        f"cut off at {per_axis(error.bound_mm, 'mm')}."
    ]
    if error.rotation_deg.any():
        sigma = per_axis(error.rotation_sigma_deg, "deg")
        sentences.append(f"It has one rotation about the isocentre, with sigma {sigma}.")
    if error.random_mm.any():
        which = f"Each of its {error.fractions} fractions" if error.fractions > 1 else "Its one fraction"
        sentences.append(f"{which} adds a random shift with sigma {per_axis(error.random_sigma_mm, 'mm')}.")
    sentences.append(f"These errors are normal{', and along y only' * (error.axes is Axes.AP)}.")
    return sentences + [_summation_in_words(result)] * any(error.blur_mm)


def _summation_in_words(result: Result) -> str:
    roles: dict[float, list[str]] = {}
    for role, roi in result.rois.items():
        if roi.alpha_beta_gy:
            roles.setdefault(roi.alpha_beta_gy, []).append(role)
    if not roles:
        return "The fractions are added plainly, not as EQD2."
    ratios = "; ".join(f"{alpha_beta_gy:g} Gy for {listed(names)}" for alpha_beta_gy, names in roles.items())
    others = " For other roles they are added plainly." * (sum(map(len, roles.values())) < len(result.rois))
    return f"The fractions are added as EQD2, with an alpha/beta of {ratios}.{others}"


def promise_in_words(result: Result) -> str:
    """Of the sets, where a course is more than one shift."""
    error, claimed = setup_error_of(result), percent(result.probability.claimed)
    shift = "mean shift" if error.random_mm.any() else "shift"
    where = "every role's uncertainty set" if len(result.uncertainty_sets) > 1 else "the uncertainty set"
    conditions = ["in the expected dose, blurred by the random errors"] * any(error.blur_mm)
    conditions += ["without rotation"] * bool(error.rotation_deg.any())
    text = f"In {claimed} of the courses, the {shift} lies in {where}."
    if conditions:
        text += f" There the goals must hold {', and '.join(conditions)}. A single course can still fail there."
    return f"{text} Go by the sampled figure, {percent(result.probability.sampled)}."


def aim_in_words(result: Result) -> str:
    """To follow the sampled probability."""
    if not (aim := result.probability.aim):
        return ""
    asked = f"{100 * aim.asked:g}%"
    is_below, is_near = result.probability.sampled < aim.asked, result.probability.interval[1] >= aim.asked
    short = f"falls short of the aim of {asked}{', within its sampling error' * is_near}"
    if result.method != Method.OPTIMIZED:
        return f"The sampled probability {short if is_below else f'reaches the aim of {asked}'}."
    if aim.least_dose:
        text = f"The aim was {asked}. The plan has the least dose to healthy tissue that was found at that probability."
    elif aim.reached:
        text = f"The aim of {asked} was only reached by the likeliest plan, so no dose was saved on it."
    else:
        text = f"The aim of {asked} was not reached, so this is the likeliest plan that was found."
    if aim.steering is not None:
        others = f"{aim.steering_samples or 'the'} other {'courses' if has_courses(result) else 'errors'}"
        text += f" The optimizer steered by {others}, and the goals held at {percent(aim.steering)} of those."
    return text + f" The sampled figure {short}." * (aim.reached and is_below)
