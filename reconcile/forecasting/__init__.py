"""From a history of bottom series to forecasts that add up."""

from reconcile.forecasting._backtest import PastForecasts, backtest_table, past_forecasts
from reconcile.forecasting._fitted_models import FittedModels
from reconcile.forecasting._forecaster import ReconciledForecaster
from reconcile.forecasting._options import BASE, FORECAST, MEASURE, STATISTICAL, ForecastOptions
from reconcile.forecasting._outlook import Ahead, Outlook, forecast_table
from reconcile.forecasting._prediction import Prediction, future_timelines, predict
from reconcile.forecasting.history._reading import read_sales
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales, settle, settle_for_scores
from reconcile.forecasting.measures._fitted import FittedMeasures
from reconcile.forecasting.measures._outlooks import Outlooks, look_ahead_with_plan
from reconcile.forecasting.measures._reading import MeasureNames, read_measures
from reconcile.forecasting.measures._solving import MeasuresAhead
from reconcile.forecasting.models._pretrained import PretrainedModel
from reconcile.forecasting.models._smoother import Smoother
from reconcile.forecasting.planning._cells import PlacedPlan, are_ahead
from reconcile.forecasting.planning._new_series import with_planned_series
from reconcile.forecasting.planning._planned import Unplanned

__all__ = ["ReconciledForecaster", "Smoother"]
