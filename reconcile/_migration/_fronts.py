"""What has changed in the stored objects of `tables` and `forecasting`."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from reconcile._migration._common import State, Upgrades, add, current


def _schema_of(layout: SimpleNamespace) -> Any:
    columns = ("keys", "time", "levels", "given", "order", "grain", "end", "origin")
    settings = vars(type(layout)) | vars(layout)
    return current("_reading.Schema")(
        **{name: settings[name] for name in (*columns, "period", "aggregation", "dated_by")},
        totals=current("_reading.totals_marked_by")(layout.markers),
    )


def _with_names_of(schema: Any, series: Any) -> Any:
    """Settle that every key which the hierarchy has is a name, as the release found."""
    keys = series.labels.keys
    if keys is None or schema.levels is None:
        return schema
    is_marker = current("_reading.is_marker")
    subtotal_of = current("_reading.subtotal_of")
    names = frozenset(
        (column, str(values[code]).strip())
        for column, values, codes in zip(keys.columns, keys.values, keys.codes, strict=True)
        for code in set(codes.tolist()) - {-1}
        if is_marker(str(values[code])) or subtotal_of(str(values[code]))
    )
    return replace(schema, totals=replace(schema.totals, names=schema.totals.names | names))


def _upgrade_group(state: State) -> None:
    if "layout" not in state:
        return
    old = SimpleNamespace(periods=None, combined=None, errors={}, searches={})
    vars(old).update(state)
    state.clear()
    schema = _schema_of(old.layout)
    # Format 1 was fitted without `std` or closed series. Skip both, so that its answers stay.
    is_format_1 = vars(old).get("_is_format_1", True)
    if "clock" in vars(old):
        clock = replace(schema.clock, cadence=old.clock.calendar, dating=old.clock.dating)
        outputs = old.outputs
    else:
        clock = replace(schema.clock, cadence=old.calendar)
        template = vars(old)["_template"]
        outputs = {name: current("_engine.Output")(name, template) for name in old.reconcilers}
    learnt = old.reconcilers
    if not schema.is_calendar:
        by_node = current("_engine.learning._by_node.ByNode")
        learnt = {name: by_node(learnt[name], old.searches.get(name)) for name in learnt}
    past = current("_engine.Past")(
        old.hierarchy, old.actuals, old.histories, old.periods, old.errors
    )
    add(state, schema=schema, clock=clock, past=past, outputs=outputs, combined=old.combined)
    add(state, uses_std=not is_format_1, finds_closed=not is_format_1, learnt=learnt)


def _upgrade_table_reconciler(state: State) -> None:
    add(state, **dict.fromkeys(("grain", "end", "intervals", "fixed", "lower", "upper", "combine")))
    add(state, absent="auto", ratios=None, quantiles="auto", spread="errors")
    layout = state.pop("_layout", None)
    groups = state.pop("_groups", None)
    if groups is None or "reconcilers_" not in state:
        return
    add(state, searches_={key: {} for key in groups if key is not None})
    add(state, roles_=dict.fromkeys(state["models_"], "model"))
    by = current("_reading.as_list")(state["by"])
    schema = replace(_schema_of(layout), by=by, roles=state["roles_"])
    cross_section_of = current("_reading.cross_section_of")
    totals = {
        key: _with_names_of(schema, cross_section_of(group.past.hierarchy)).totals
        for key, group in groups.items()
    }
    if not by:
        schema = replace(schema, totals=totals[None])
    elif any(of_group.names for of_group in totals.values()):
        schema = replace(schema, totals=replace(schema.totals, by_group=totals))
    state["_fitted"] = current("tables.FittedTable")(schema, state["models_"], groups)
    state["_assumptions"] = []


def _upgrade_forecaster(state: State) -> None:
    """Up to format 3, a single target's models were stored on their own."""
    _upgrade_forecaster_of_format_2(state)
    models = state.get("_fitted")
    if isinstance(models, current("forecasting.FittedModels")):
        target = current("_reading.as_list")(state["target"])[0]
        names = current("forecasting.MeasureNames")([target], {})
        state["_fitted"] = current("forecasting.FittedMeasures")(names, {target: models}, False)


def _upgrade_forecaster_of_format_2(state: State) -> None:
    """In format 2, a date with no row was zero, and one negative value allowed any."""
    import numpy as np

    add(state, markers=None, absent="auto", closed="auto", nonnegative="auto", regressors="auto")
    add(state, horizon=None, ratios=None)
    old = state.pop("_sales", None)
    private = ("_table", "_is_lazy", "_is_closed", "_regressors", "_models")
    _, is_lazy, is_closed, regressors, models = (state.pop(name, None) for name in private)
    if old is None or "hierarchy_" not in state:
        return
    bottom = old.values[:, old.series.bottom]
    sales = current("forecasting.history._sales.Sales")(
        schema=_with_names_of(_schema_of(old.layout), old.series),
        series=old.series,
        frequency=current("_reading.time.Frequency")(old.grain, vars(old)["_step"]),
        dates=old.dates,
        bottom=bottom,
        has_row=np.logical_or.accumulate(~np.isnan(bottom)),
        regressors=regressors,
        form=current("forecasting.history._sales.TableForm")(old.labels, old.time, is_lazy),
    )
    is_nonnegative = not (old.values < 0).any() and old.series.constraints.is_nonnegative
    history = current("forecasting.history._settled.SettledSales")(
        sales=sales,
        is_zero=np.zeros(bottom.shape, dtype=bool),
        is_closed_bottom=is_closed[old.series.bottom],
        is_nonnegative=np.full(old.series.n_bottom, is_nonnegative),
        stored_values=old.values,
    )
    state["_fitted"] = current("forecasting.FittedModels")(history, models)
    state["_readings"] = []
    state["_assumptions"] = []


def _upgrade_sales(state: State) -> None:
    add(state, category_values={})


def _upgrade_per_series(state: State) -> None:
    """In format 2, a model took every regressor or none, as its `uses_exog` said."""
    if "_fits" not in state:
        return
    series_fit = current("forecasting.models._one_series.SeriesFit")
    state["_series_fits"] = [series_fit(model, None) for model in state.pop("_fits")]
    state["model"] = state.pop("_model")
    add(state, _uses_regressors=state.pop("takes_regressors"), _fallback=None, _asks_for_std=True)


def _upgrade_global(state: State) -> None:
    """In format 2, an `MLForecast` got no keys, and its dates with their zone."""
    layout = current("forecasting.models._long_tables.Layout")(with_regressors=True)
    add(state, _layouts=(layout,), _takes_local_dates=False, _series=None, _cause="")


def _upgrade_function(state: State) -> None:
    if "_layout" not in state:
        layout = current("forecasting.models._long_tables.Layout")
        state["_layout"] = layout(with_regressors=state.pop("takes_regressors"))


UPGRADES: Upgrades = {
    "Sales": _upgrade_sales,
    "PerSeries": _upgrade_per_series,
    "Global": _upgrade_global,
    "Function": _upgrade_function,
    "Group": _upgrade_group,
    "TableReconciler": _upgrade_table_reconciler,
    "ReconciledForecaster": _upgrade_forecaster,
}
