"""Covariance matrices that keep their structure."""
