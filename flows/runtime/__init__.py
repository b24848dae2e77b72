"""Prefect's and Dask's plumbing: servers, deployments, clusters and artifacts."""
