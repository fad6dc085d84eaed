"""The tests that every reconciler must pass, ours and users' alike."""

from reconcile._checks._suite import CHECKS, check_reconciler
