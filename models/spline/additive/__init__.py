"""Sums of terms: several smooths, groups, seasons, surfaces and covariates."""
