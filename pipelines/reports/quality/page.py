"""The forecast report."""

import math
from collections.abc import Iterator
from datetime import timedelta

from pipelines.formats import MISSING, counted, number, percent
from pipelines.reports.page import Headline, Report
from pipelines.reports.quality import figures
from pipelines.studies.intervals import DAYS_TO_TELL
from pipelines.studies.quality.assessment import NAIVE, Assessment
from pipelines.studies.quality.verdict import OWN_LAGS

_COLUMNS = {
    "prmse": "PRMSE",
    "prmse_std": "Its spread",
    "bias": "Bias",
    "crps": "CRPS",
    "energy_score": "Energy score",
    "coverage_50": "In 50 %",
    "coverage_90": "In 90 %",
    "coverage_99": "In 99 %",
    "next_step_coverage_90": "Next step in 90 %",
    "next_step_coverage_99": "Next step in 99 %",
}
_SHORT = ("prmse", "crps", "coverage_90", "next_step_coverage_99")
_TERMS = {
    "PRMSE": "The root mean squared error of the expected value over one forecast. The table gives its mean over all "
    "forecasts and, as its spread, its standard deviation.",
    "Bias": "The mean of forecast less measurement.",
    "CRPS": "The continuous ranked probability score: like a mean error, but of the whole range of outcomes that the "
    "forecast gives. Lower is better.",
    "Energy score": "The same for whole courses over time.",
    "In 90 %": "The share of measurements that the central 90 % band held. One that ties with the band's edge, as in a "
    "calm, counts in proportion. For solar series, only daylight counts.",
}
_PLAIN_NAMES = {
    "persistence": "repeating the last reading",
    "naive-day": "repeating the day before",
    "naive-week": "repeating the week before",
}
_RESIDUALS = (
    "Residuals are a model's errors one step ahead on its training data; for the default forecaster, those of its "
    "SARIMA or simple part. "
    "Ljung-Box tests whether they are uncorrelated, and Kolmogorov-Smirnov whether they are normal. A "
    "small p says that they are not, and a year of data fails both for slight departures."
)


def quality_report(assessment: Assessment) -> Report:
    site = assessment.site
    report = Report(site.name, f"Forecast quality, {assessment.period} ({site.timezone}); {assessment.extent}")
    report.opening(_opening(assessment))
    report.headlines(_headline(assessment, name) for name in site.series)
    report.notes(assessment.notes, warning=True)
    for number_of_series, name in enumerate(site.series):
        _add_series(report, assessment, name, explain=number_of_series == 0)
    _add_details(report, assessment)
    return report


def score_table(assessment: Assessment, name: str, *, short: bool) -> tuple[list[str], list[list[str]]]:
    keys = _SHORT if short else tuple(_COLUMNS)
    rows = []
    for forecaster in assessment.models[name]:
        own = assessment.figures(name, forecaster)
        rows.append([forecaster, *(percent(own[key]) if "coverage" in key else number(own[key], 3) for key in keys)])
    return ["Forecaster", *(_COLUMNS[key] for key in keys)], rows


def verdict_text(assessment: Assessment, name: str) -> str:
    """Which forecaster did best, by how much, and what to do about it."""
    if (verdict := assessment.verdicts.get(name)) is None:
        return "There are too few readings for a verdict."
    best, in_use, lead = verdict.best, verdict.in_use, verdict.lead
    if best == in_use:
        alone = len(assessment.models[name]) == 1
        return f"Only {best} was scored." if alone else f"Keep {best}: it is in use, and has the lowest CRPS."
    how = f"set {verdict.key}" + " and remove its order" * (in_use == OWN_LAGS)
    if ":" in best:
        how = f"give {verdict.key}, which applies to all series without a method or order of their own"
    if lead is None:
        return f"{best} has the lowest CRPS, but {in_use}, which is in use, was not scored. To use {best}, {how}."
    interval = "" if lead.low is None else f" (95 % interval: {percent(lead.low)} to {percent(lead.high)})"
    found = f"The best is {best}, with a CRPS {percent(lead.mean)} below that of {in_use}, which is in use{interval}."
    if verdict.switch:
        return f"{found} To use it, {how}."
    doubt = "The period is too short to tell" if verdict.days < DAYS_TO_TELL else "That may be chance"
    return f"{found} {doubt}, so there is no need to change. To do so all the same, {how}."


def _opening(assessment: Assessment) -> Iterator[str]:
    if (days := assessment.period.days) < DAYS_TO_TELL:
        yield f"The period of {counted(days, 'day')} is too short to tell how good the forecasts are."
    hours = assessment.horizon * assessment.site.step / timedelta(hours=1)
    for name in assessment.site.series:
        own = assessment.figures(name, assessment.subject(name))
        if math.isnan(own["prmse"]):
            yield f"{name}: the period has too few readings to score its forecasts."
            continue
        error = f"{number(own['prmse'], 3)} {assessment.site.unit_of(name)}"
        yield (
            f"{name}: over the next {hours:.3g} h the {assessment.subject(name)} forecast is off by about {error}"
            f"{_against_naive(assessment, name)}. "
            f"Its 90 % band held {percent(own['coverage_90'])} of the readings. {verdict_text(assessment, name)}"
        )
    yield "The CRPS is like a mean error, but of the whole range of outcomes that a forecast gives."


def _against_naive(assessment: Assessment, name: str) -> str:
    naive = {each: assessment.figures(name, each)["prmse"] for each in NAIVE if each in assessment.models[name]}
    best = min(naive, key=naive.__getitem__, default=None)
    if best is None or best == assessment.subject(name) or math.isnan(naive[best]):
        return ""
    return f", against {number(naive[best], 3)} by {_PLAIN_NAMES[best]} ({best})"


def _headline(assessment: Assessment, name: str) -> Headline:
    held = assessment.figures(name, assessment.subject(name))["coverage_90"]
    return Headline(name, percent(held), "of the readings lay in the band that should hold 90 %")


def _add_series(report: Report, assessment: Assessment, name: str, explain: bool) -> None:
    subject, models = assessment.subject(name), assessment.models[name]
    report.section(f"{name} ({assessment.site.unit_of(name)})")
    with report.figure(f"Forecasts by {subject} from times spread evenly over the period.", 2.7) as figure:
        figures.draw_samples(figure, assessment, name)
    verdict = assessment.verdicts.get(name)
    report.table(
        *score_table(assessment, name, short=False), marked=list(models).index(verdict.best) if verdict else None
    )
    report.text("The row with the lowest CRPS is marked.")
    if verdict and verdict.best != verdict.in_use and (lead := verdict.lead):
        interval = MISSING if lead.low is None else f"{percent(lead.low)} to {percent(lead.high)}"
        row = [verdict.best, verdict.in_use, percent(lead.mean), interval]
        report.table(["Best", "In use", "CRPS lower by", "95 % interval"], [row], text_columns=2)
    if explain:
        report.terms(_TERMS)
    with report.figure("Errors: by hours ahead, by forecast, and of single steps.", 2.5) as figure:
        figures.draw_errors(figure, assessment, name)


def _add_details(report: Report, assessment: Assessment) -> None:
    site = assessment.site
    report.section("Technical details")
    report.text(
        "Each model was fitted once, to readings from before the period, and then saw each new reading. "
        f"The seed was {assessment.seed}. {_RESIDUALS}"
    )
    caption = (
        "Residuals and calibration. Dashes mark the ideal. Ranks in a U mean bands too narrow; in a hump, too wide."
    )
    for name, models in assessment.models.items():
        report.subsection(name)
        with report.figure(caption, 2.5) as figure:
            figures.draw_calibration(figure, assessment, name)
        rows = [
            [each, facts.description, _p(facts.residuals.ljung_box_p), _p(facts.residuals.kolmogorov_smirnov_p)]
            for each, facts in models.items()
        ]
        report.table(["Forecaster", "Model", "Ljung-Box p", "Kolmogorov-Smirnov p"], rows, text_columns=2)
    if len(site.series) > 1:
        report.subsection("All series together")
        scores = [[forecaster, number(score)] for forecaster, score in assessment.joint_scores().items()]
        report.table(["Forecaster", f"Energy score ({site.power_unit})"], scores)


def _p(value: float) -> str:
    return MISSING if math.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"
