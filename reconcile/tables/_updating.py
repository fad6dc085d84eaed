"""`partial_fit`: more rows of the history, read as its first rows were."""

from dataclasses import replace

from reconcile._engine import PastColumns, fit_groups, in_group, with_later_rows
from reconcile._messages import listed
from reconcile._reading import as_frame, numbers_of
from reconcile._typing import AnyFrame, Frame
from reconcile.tables._distributions import distributions_among, implied_means
from reconcile.tables._fitted_table import FittedTable
from reconcile.tables._options import TableOptions
from reconcile.tables._past_table import (
    PastTable,
    place_groups,
    placing,
    read_actuals,
    read_joint_ratios,
)


def updated_table(fitted: FittedTable, table: Frame, options: TableOptions) -> FittedTable:
    """Return what a fit on the earlier rows and these would give. `fitted` stays as it is."""
    fitted.require_same_outputs(options)
    frame = as_frame(table)
    rows = fitted.schema.read(frame)
    columns = _read_columns(fitted, frame, options)
    outputs = options.outputs_to_learn(fitted.models, fitted.distributions)

    groups = dict(fitted.groups)
    with placing(columns.forecasts, fitted.distributions, options):
        for key, group_rows in rows.by_group():
            if key in groups:
                group = replace(groups[key], outputs=outputs, joint=options.joint_ratios())
                with in_group(key):
                    groups[key] = with_later_rows(group, group_rows, columns)
            else:
                placed = place_groups(fitted.schema, group_rows, columns.actuals, {})
                past = PastTable(fitted.schema, group_rows, columns, placed, fitted.distributions)
                groups |= past.groups(options)
    unfitted = {key: group for key, group in groups.items() if not group.learnt}
    return replace(fitted, groups=groups | fit_groups(unfitted, options.n_jobs))


def _read_columns(fitted: FittedTable, frame: AnyFrame, options: TableOptions) -> PastColumns:
    """Read the actuals, and the models that have had past forecasts or have them now."""
    distributions = distributions_among(fitted.models, frame.columns, options, fitted.distributions)
    forecasts = {}
    for model in fitted.models:
        if model in distributions:
            if any(name in frame.columns for name in distributions[model].names):
                forecasts[model] = implied_means(frame, distributions[model])
        elif model in frame.columns and model not in fitted.distributions:
            forecasts[model] = numbers_of(frame, model, "the forecasts")
    earlier = next(iter(fitted.groups.values())).past.forecasts()
    lacking = [model for model in fitted.models if model in earlier and model not in forecasts]
    if lacking:
        raise ValueError(
            f"These rows have no forecasts of {listed(lacking)}, as the earlier ones had. Add the "
            "columns; they may be null."
        )
    forecasts |= read_joint_ratios(frame, fitted.schema, options)
    actuals = read_actuals(frame, fitted.models, options)
    return PastColumns.of(fitted.models, forecasts, actuals, options.targets_of(fitted.models))
