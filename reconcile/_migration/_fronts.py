"""What has changed in the stored objects of `tables` and `forecasting`."""

from reconcile._migration._common import Moved, State, Upgrades, add, current

MOVED: Moved = {}


def _upgrade_table_reconciler(state: State) -> None:
    add(state, **dict.fromkeys(("grain", "end", "intervals", "fixed", "lower", "upper", "combine")))
    add(state, absent="auto")
    if "_groups" in state:
        add(state, searches_={key: {} for key in state["_groups"] if key is not None})
        add(state, roles_=dict.fromkeys(state["models_"], "model"))


def _upgrade_group(state: State) -> None:
    if "clock" in state:
        return
    add(state, _is_format_1=True, errors={}, searches={})
    state["clock"] = current("tables._clock.Clock")(state["layout"], state["calendar"])
    output = current("tables._group.Output")
    state["outputs"] = {model: output(model, state["_template"]) for model in state["reconcilers"]}


UPGRADES: Upgrades = {"TableReconciler": _upgrade_table_reconciler, "Group": _upgrade_group}
