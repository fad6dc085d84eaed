"""The HTML report: one file, which needs no network.

It has a section for each group and output of an `Outcome`. A `_view` arranges one as series by
periods, with the help of `_series` and `_periods`. From that, `_summary` and `_verdict` make the
texts, and `_explorer` the data for `page.js`. `_page` puts them into `page.html`.

The report of `forecast` begins with an `_opening`. That of `score` is a `_review_page`.
"""

from reconcile.cli.report._page import forecast_page, report_page
from reconcile.cli.report._review_page import review_page
