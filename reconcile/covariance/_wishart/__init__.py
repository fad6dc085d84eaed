"""The likelihood model of a temporal covariance, after Møller, Nystrup and Madsen.

An order's errors are e = B u + its own innovation, where u holds the innovations of all finer
orders. That innovation has precision U U', with U upper triangular.
"""
