"""The log scores of each period's count, which choose between models when obligors default together."""

import pandas as pd

from jaxcredit.diagnostics._compare import Contest
from jaxcredit.diagnostics._counts import CountForecast
from jaxcredit.study._answers._evidence import Scores
from jaxcredit.study._hindsight import judged_sample
from jaxcredit.study._study import Study

COUNTS_TITLE = "Default counts"


def count_forecasts(study: Study) -> dict[str, CountForecast]:
    """Of every model of defaults."""
    return {
        name: study.count_forecast(name)
        for name, result in study.judged.items()
        if result.model.event == "default"
    }


def log_scores(forecasts: dict[str, CountForecast]) -> pd.DataFrame:
    """By period and model, for the periods that all forecast."""
    return pd.concat({name: forecast.log_score for name, forecast in forecasts.items()}, axis=1).dropna()


def count_scores(study: Study) -> Scores | None:
    """None unless there is a choice of models, and one of them ties obligors together."""
    models = [result.model for result in study.judged.values() if result.model.event == "default"]
    if len(models) < 2 or not any(model._ties_obligors for model in models):
        return None
    forecasts = count_forecasts(study)
    contest = Contest(study.net_of_parameters(log_scores(forecasts)))
    return Scores(contest, judged_sample(study, forecasts), COUNTS_TITLE)
