"""results/: tables from the MLflow store, then a page and figures from the tables."""
