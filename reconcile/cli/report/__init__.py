"""The HTML report: one file, which needs no network.

It has a section for each group and output of an `Outcome`. A `_view` arranges one as series by
periods. From that, `_summary` makes the texts, and `_explorer` the data for `page.js`. `_page` puts
them into `page.html`, with the tables and the pictures of `_rendering`.

The report of `forecast` begins with an `_opening` for each measure. That of `score` has the
template `review.html`.
"""

from reconcile.cli.report._page import forecast_page, report_page, review_page
