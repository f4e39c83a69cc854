"""What the checks make of an analysis, given what it assumes."""

from dataclasses import replace

from ._analysis import Analysis
from ._checks import verdicts
from ._checks.verdicts import Findings
from ._drift.estimator import Drift
from ._drift.posterior import Posterior
from ._errors import count
from ._estimands.inference import Inference
from ._estimands.mean import mean_or_shares
from ._pilot.comparison import test_against_pilot
from ._pilot.doubts import doubts as pilot_doubts
from ._solvers.means import Means

PILOT_READINGS = {"REJECTED": "CONTRADICTS", "in doubt": "casts doubt on"}


def main(analysis: Analysis) -> tuple[Inference, Means, Findings]:
    """Return the mean or the shares, and what the checks make of the fit."""
    inference, means = analysis.estimate(mean_or_shares)
    findings = _examine(analysis, means)
    findings = replace(findings, warnings=[*findings.warnings, *inference.warnings])
    return replace(inference, warnings=()), means, findings


def _examine(analysis: Analysis, means: Means) -> Findings:
    """A doubt is a warning only if the estimate rests on what is in doubt."""
    found = verdicts.examine(analysis.reference, analysis.assumption, analysis.solution, means)
    drift, pilot = analysis.drift, analysis.pilot
    if drift is None and pilot is None:
        return found
    lines = [
        found.lines[0].split(" Next steps")[0] + " The estimates do not assume label shift.",
        *found.lines[1:3],
    ]
    warnings = []
    if drift is not None:
        lines.append(_drift_line(analysis, drift))
        found.figures.update(
            drift=drift.posterior.drift_quantiles([0.5])[0], trust=drift.trust.mean()
        )
        sites = analysis.reference.sites.get(analysis.call["drift"])
        warnings = ([] if pilot else found.of_the_data) + (sites.doubts if sites else [])
    if pilot is not None:
        test = test_against_pilot(analysis.default, pilot)
        found.figures.update(pilot_pvalue=test.pvalue)
        word = PILOT_READINGS.get(verdicts.verdict(test), "agrees with")
        lines.append(f"Pilot: it {word} the estimate under label shift alone, {test.figures}.")
        warnings = warnings + pilot_doubts(pilot, analysis.reference.copies)
    return replace(found, lines=lines, warnings=warnings)


def _drift_line(analysis: Analysis, drift: Drift) -> str:
    given, test = analysis.call["drift"], analysis.assumption.of_means
    low, middle, high = Posterior.of(drift.evidence).drift_quantiles([0.05, 0.5, 0.95])
    if isinstance(given, float):
        shown = f"; the covariates show about {middle:.2f}" if test.df else ""
        size = f"fixed at {given:g} sd{shown}."
    elif test.df:
        size = f"the covariates show about {middle:.2f} sd (90% from {low:.2f} to {high:.2f})."
    else:
        size = "no covariate is spare to show its size, which therefore comes from the prior alone."
    line = (
        f"Drift: {size} Under 0.1 sd is slight, and over 0.5 is large. The estimate goes "
        f"{drift.trust.mean():.0%} of the way from regression imputation to label shift"
    )
    if isinstance(given, str):
        sites = analysis.reference.sites[given]
        line += f", before what it learns from {len(sites.signs)} of {count(sites.total, 'site')}"
    return line + "."
