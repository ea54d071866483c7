"""Whether a result can be trusted, and if not, what to do."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from stochupd.report.warnings import Gravity, kind_of_warning

_HEADLINES = {
    Gravity.FAILURE: "Do not rely on this result.",
    Gravity.DOUBT: "Use this result with care: it may be off by more than its intervals say.",
    Gravity.REMARK: "This result passed the run's checks, with a remark.",
}
_PASSED = "This result passed the run's checks."
#: No check can replace this reservation.
_UNSEEN = "They cannot see an error of the model that looks just like a change of a parameter."


class ReportVerdict(NamedTuple):
    #: "passed", "doubtful" or "failed".
    grade: str
    headline: str
    #: A cause and its remedy each, the gravest first.
    steps: list[str]


def verdict_on(summary: Mapping[str, Any]) -> ReportVerdict:
    kinds = dict.fromkeys(map(kind_of_warning, summary["warnings"]))
    found = [(one.gravity, f"{one.meaning}. {one.remedy}.") for one in kinds]
    if summary["status"] != "complete":
        return ReportVerdict("failed", "This run has no result yet.", [])
    if summary.get("converged") is False and not any(one is Gravity.FAILURE for one, _ in found):
        found.insert(0, (Gravity.FAILURE, "The run has not converged. Follow its first warning."))
    if summary.get("credible_intervals") is False:
        step = "The intervals are set by ε, and not by the data. Leave `likelihood.kind` out."
        found.append((Gravity.DOUBT, step))
    if summary.get("assumes_no_noise"):
        step = (
            "These data cannot tell noise from scatter, so none was assumed. If there is any, the "
            "variances are too high and the correlations are off. Give `likelihood.noise`, as 0 if "
            "the measurements are exact."
        )
        found.append((Gravity.DOUBT, step))
    if summary.get("selected") == "undecided":
        step = "The evidence selects no candidate. Use more particles, or more data."
        found.append((Gravity.REMARK, step))
    if not found:
        return ReportVerdict("passed", f"{_PASSED} {_UNSEEN}", [])
    found.sort(key=lambda one: -one[0])
    gravest = found[0][0]
    grade = {Gravity.FAILURE: "failed", Gravity.DOUBT: "doubtful"}.get(gravest, "passed")
    return ReportVerdict(grade, _HEADLINES[gravest], [step for _, step in found])
