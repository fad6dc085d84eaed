"""What a table's columns and labels mean, for the library and the command alike.

A `Schema` settles a table's keys, totals, dates and roles when it is first read, and turns it into
`Rows` of integer codes. Nothing after that looks at a label again.
"""

from reconcile._reading._bottom_series import (
    BottomSeries,
    find_bottom_series,
    history_schema,
    require_unique,
)
from reconcile._reading._closed import (
    Silences,
    has_ended,
    has_only_new_zeros,
    read_silences,
    shortest_silence,
)
from reconcile._reading._long_frames import (
    as_frame,
    as_list,
    column_of,
    in_form_of,
    is_lazy,
    label_columns,
    new_table,
    numbers_of,
    numeric_columns,
    with_numbers,
)
from reconcile._reading._quantile_columns import (
    MEAN,
    NamedQuantiles,
    QuantileColumns,
    find_quantiles,
    named_like_quantiles,
    quantiles_beside,
    quantiles_of_ratios,
    read_named_quantiles,
)
from reconcile._reading._ratios import (
    NamedRatios,
    Ratio,
    from_the_bottom_up,
    is_part_of,
    is_zero_denominator,
    quotient,
    read_ratios,
    require_measures,
    warn_of_complete_shares,
    warn_of_far_limits,
    warn_of_other_units,
)
from reconcile._reading._roles import (
    NIXTLA_END,
    Interval,
    NamedIntervals,
    base_intervals,
    deviation_of_width,
    is_interval,
    model_candidates,
    quantile_intervals,
    read_named_intervals,
    stem_of,
)
from reconcile._reading._schema import (
    Assumption,
    Schema,
    assumptions_among,
    assumptions_frame,
    read_grains,
    totals_marked_by,
    unnamed_series,
)
from reconcile._reading._series import (
    Rows,
    cross_section_of,
    find_codes,
    hierarchy_above,
    hierarchy_of,
    nested_pairs,
    recoded_as,
    series_named,
)
from reconcile._reading._sums_or_means import (
    COUNTED_TWICE,
    PUBLISHED_ROUNDING,
    RateEvidence,
    dates_to_sample,
    object_to_summing,
    pooled_evidence,
    rate_evidence,
    rate_evidence_by_grain,
)
from reconcile._reading._total_words import is_grand_total, is_marker, is_total, subtotal_of
from reconcile._reading._totals import Totals, read_totals
