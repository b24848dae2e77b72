"""The pipeline as plain functions, with no Prefect."""
