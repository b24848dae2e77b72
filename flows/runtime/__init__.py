"""Prefect's and Dask's plumbing: servers, deployments, clusters and artifacts."""

from storage.jobs.proxies import keep_loopback_direct

keep_loopback_direct()  # before Prefect makes a client
